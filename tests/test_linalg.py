import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from jenjoi.grid import Grid
from jenjoi.grid.taper import gaspari_cohn, taper_matrix
from jenjoi.grid.waves import from_waves, to_waves
from jenjoi.linalg.dense import whitened
from jenjoi.linalg.ensemble import EnsembleCovariance
from jenjoi.linalg.eof import EOFCovariance
from jenjoi.linalg.kalman import LinearObservations, kalman_weights
from jenjoi.linalg.krylov import conjugate_gradients, matrix_function
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.methods.transform.local_transform import local_transform, reflected


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def matrix_of(function, shape):
    size = int(np.prod(shape))
    return (
        np.asarray(jax.jit(function)(np.eye(size, dtype=np.float32).reshape(size, *shape)))
        .reshape(size, -1)
        .T
    )


def test_gaspari_cohn_has_its_published_values():
    expected = [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]
    np.testing.assert_allclose(gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 7])), expected, atol=1e-6)


@given(st.sampled_from([3, 8, 33]), st.floats(0.3, 300), st.booleans())
def test_a_taper_is_a_correlation_matrix(size, bandwidth, periodic):
    taper = np.asarray(taper_matrix(size, bandwidth, periodic), float)
    np.testing.assert_allclose(taper.diagonal(), 1, atol=1e-6)
    assert np.linalg.eigvalsh(taper).min() > -1e-5


def test_a_ring_shorter_than_the_support_needs_the_wrapped_sum():
    lag = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    assert np.linalg.eigvalsh(gaspari_cohn(np.minimum(lag, 8 - lag) / 5)).min() < -0.01
    assert np.linalg.eigvalsh(taper_matrix(8, 5.0, True)).min() > -1e-5


@pytest.mark.parametrize(
    ("members", "shape", "periodic", "time_bandwidth"),
    [
        (5, (3, 1, 12), (True,), 2.0),
        (40, (2, 1, 11), (False,), None),
        (4, (2, 2, 5, 6), (False, True), 1.0),
        (3, (1, 2, 3, 4, 3), (True, False, False), None),
    ],
)
def test_matrix_free_equals_dense(members, shape, periodic, time_bandwidth):
    covariance = EnsembleCovariance(
        jnp.asarray(normal(members, *shape)), Grid(shape[2:], periodic), 2.0, time_bandwidth
    )
    np.testing.assert_allclose(matrix_of(covariance.multiply, shape), covariance.dense(), atol=2e-4)


def test_dense_is_the_tapered_sample_covariance():
    factors = normal(5, 2, 2, 16)
    dense = np.asarray(EnsembleCovariance(factors, Grid((16,), (True,)), 2.0, 1.0).dense()).reshape(
        2, 2, 16, 2, 2, 16
    )
    # One frame, one channel and, round the ring, two cells apart.
    assert dense[0, 0, 15, 1, 1, 1] == pytest.approx(
        factors[:, 0, 0, 15] @ factors[:, 1, 1, 1] * (5 / 24) ** 2, rel=1e-4
    )


@pytest.mark.parametrize("periodic", [(True, True), (True, False), (False, True), (False, False), None])
def test_fitted_covariances_are_matrices_with_the_stated_spectrum(periodic):
    shape = (2, 1, 4, 5)
    fields = normal(30, *shape).cumsum(axis=1).cumsum(axis=-1)
    covariance = (
        SpectralCovariance.fit(fields, Grid((4, 5), periodic))
        if periodic
        else EOFCovariance.fit(fields[:20], fields[20:])
    )
    matrix = matrix_of(covariance.multiply, shape)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-4)
    assert covariance.variance == pytest.approx(matrix.diagonal().mean(), rel=1e-4)
    assert covariance.variance == pytest.approx(np.mean(fields**2), rel=1e-4 if periodic else 0.5)
    root = matrix_of(lambda x: covariance.apply_each([jnp.sqrt(covariance.eigenvalues)], x)[0], shape)
    np.testing.assert_allclose(root @ root, matrix, atol=1e-3)
    np.testing.assert_allclose(
        matrix_of(covariance.last_frames(1), (1, *shape[1:])), matrix[20:, 20:], atol=1e-3
    )


def test_the_spectral_covariance_is_the_sample_one_over_all_shifts():
    fields = normal(6, 2, 2, 7)
    shifted = np.concatenate([np.roll(fields, shift, axis=-1) for shift in range(7)]).reshape(42, -1)
    ours = matrix_of(SpectralCovariance.fit(fields, Grid((7,), (True,))).multiply, fields.shape[1:])
    np.testing.assert_allclose(ours, shifted.T @ shifted / 42, atol=1e-5)


@pytest.mark.parametrize("size", [7, 300])
def test_bounded_axes_use_the_cosine_transform(size):
    fields = normal(2, 1, 1, size)
    waves = to_waves(fields, (False,))
    np.testing.assert_allclose(waves, scipy.fft.dct(fields, norm="ortho")[:, 0], atol=1e-4)
    np.testing.assert_allclose(from_waves(waves, fields.shape[1:], (False,)), fields, atol=1e-4)


def test_regression_recovers_a_drift_and_a_local_term():
    past = normal(4000, 1, 1, 8)
    future = 0.8 * np.roll(past, 1, axis=-1) + np.linspace(0, 0.5, 8, dtype=np.float32) * past
    windows = np.concatenate([past, future], axis=1)
    regression = Regression.fit(windows, 1, Grid((8,), (True,)), 0.0).corrected(
        windows[:3000], windows[3000:], 1
    )
    np.testing.assert_allclose(regression(past), future, atol=0.01)


def test_krylov_solvers_match_dense_algebra():
    factor, b = normal(12, 6), normal(3, 12, seed=1)
    b[2] = 0
    matrix = np.eye(12, dtype=np.float32) + factor @ factor.T
    solution = conjugate_gradients(lambda x: x @ matrix, jnp.asarray(b), lambda r: r / matrix.diagonal(), 20)
    np.testing.assert_allclose(solution, b @ np.linalg.inv(matrix), atol=1e-4)
    root = matrix_function(jnp.sqrt, lambda x: x @ matrix, jnp.asarray(b), 16)
    np.testing.assert_allclose(root, b @ scipy.linalg.sqrtm(matrix), atol=1e-3)


def test_a_short_lanczos_solve_has_the_least_residual():
    factor, b = normal(30, 30), normal(1, 30, seed=1)
    matrix = np.eye(30) + factor @ factor.T
    krylov = np.stack([b[0] @ np.linalg.matrix_power(matrix, k) for k in range(3)], axis=1)
    best = krylov @ np.linalg.lstsq(matrix @ krylov, b[0])[0]
    np.testing.assert_allclose(
        matrix_function(jnp.reciprocal, lambda x: x @ matrix, jnp.asarray(b), 3)[0], best, atol=1e-4
    )


def test_the_update_gives_the_kalman_mean_and_covariance():
    members, operator, target = normal(9, 5), normal(3, 5, seed=1), normal(3, seed=2)
    prior, variance = np.cov(members.T), np.array([0.1, 1, 4], np.float32)
    seen = LinearObservations(lambda x: x @ operator.T, lambda u: u @ operator, variance)
    misfits, departures = (
        jnp.asarray(target - members @ operator.T),
        (members - members.mean(0))[:, None, None],
    )
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + np.diag(variance))
    np.testing.assert_allclose(
        kalman_weights(misfits, lambda x: x @ prior, seen, 1e-12, 6) @ prior, misfits @ gain.T, atol=1e-4
    )
    blocks = Grid((5,), (True,)).blocks(np.inf)
    local = local_transform(blocks, departures, seen.adjoint(misfits / variance)[:, None, None], 1.0, 0.0)
    analysis = blocks.recombined(reflected(local.root, normal(9, seed=3)), departures)[:, 0, 0]
    np.testing.assert_allclose(np.cov(analysis.T), prior - gain @ operator @ prior, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "periodic"), [((50,), (True,)), ((17, 33), (False, True)), ((5, 6, 9), (False,) * 3)]
)
def test_blocks_interpolate_between_their_nodes_and_lose_no_cell(shape, periodic):
    blocks, x = Grid(shape, periodic).blocks(1e6), normal(3, 2, *shape)
    products = blocks.products(x, x)
    gram = x.reshape(3, -1) @ x.reshape(3, -1).T
    np.testing.assert_allclose(products, np.broadcast_to(gram, products.shape), rtol=1e-3, atol=0.02)
    weights = normal(*products.shape, seed=1)
    on_cells = blocks.on_cells(weights.reshape(*weights.shape[:-2], 9)).reshape(3, 3, *shape)
    np.testing.assert_allclose(on_cells[(..., *[0] * len(shape))], weights[(0,) * len(shape)], atol=1e-6)
    np.testing.assert_allclose(
        blocks.recombined(weights, x), np.einsum("ij...,jf...->if...", on_cells, x), atol=1e-4
    )


def test_whitened_blocks_and_their_derivatives_are_those_of_a_plain_solve():
    random = np.random.default_rng(0)
    roots, block = random.standard_normal((3, 6, 9), "f4"), random.standard_normal((6, 2), "f4")

    def plain(matrix, blocks):
        factor = jnp.linalg.cholesky(matrix)
        return [jnp.linalg.solve(factor, x) for x in blocks], jnp.diag(factor)

    def results(solve):
        def total(root, block):
            (first, second), diagonal = solve(root @ root.T, [block, root])
            return jnp.sum(first**3) + second.sum() + jnp.log(diagonal).sum()

        return [jax.vmap(f, (0, None))(roots, block) for f in (total, jax.grad(total, (0, 1)))]

    for ours, theirs in zip(*(jax.tree.leaves(results(x)) for x in (whitened, plain)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)
