from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jenjoi.networks.convolution import convolve


@pytest.mark.parametrize(
    ("space", "periodic", "stride"),
    [((7,), (False,), 1), ((7, 6), (True, False), 2), ((12, 8), (False, True), 1)],
    ids=["line", "halving", "winograd"],
)
def test_the_products_are_the_convolution_that_an_accelerator_runs(space, periodic, stride):
    random, axes = np.random.default_rng(0), "HW"[: len(space)]
    h, kernel = (
        random.standard_normal(x, np.float32) for x in [(2, *space, 32), (*[3] * len(space), 32, 40)]
    )
    padded = h
    for axis, wraps in enumerate(periodic, start=1):
        padded = np.pad(
            padded, [(int(i == axis),) * 2 for i in range(h.ndim)], "wrap" if wraps else "constant"
        )
    layout = f"N{axes}C", f"{axes}IO", f"N{axes}C"
    expected = jax.lax.conv_general_dilated(
        padded, kernel, (stride,) * len(space), "VALID", dimension_numbers=layout, precision="highest"
    )
    with jax.default_matmul_precision("highest"):
        found = jax.jit(partial(convolve, periodic=periodic, stride=stride, precision=None))(h, kernel)
    np.testing.assert_allclose(found, expected, atol=1e-4 * jnp.std(expected))
