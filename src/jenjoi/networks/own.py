"""Networks that users bring. Each task gets weights of its own, and a gate that starts its output at zero."""

import contextlib
import contextvars
import inspect
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.networks.base import Network

_dropout: contextvars.ContextVar[Array | None] = contextvars.ContextVar("dropout", default=None)


class NNX(Network):
    """An nnx module's class, which is built as `module(inputs, outputs, rngs=...)` for each task."""

    module: Any

    @nn.compact
    def __call__(self, fields: Array, sigma: Array, outputs: int, task: str, dtype: str = "float32") -> Array:
        from flax import nnx

        def built(key: Array) -> Any:
            return self.module(fields.shape[1], outputs, rngs=nnx.Rngs(key))

        training = self.has_rng("dropout")
        module = built(self.make_rng("dropout") if training else jax.random.key(0))
        graph, weights, *rest = nnx.split(module, nnx.Param, ...)
        leaves = self.param("weights", lambda key: _numbered(nnx.state(built(key), nnx.Param)))
        weights = jax.tree.unflatten(jax.tree.structure(weights), [leaves[name] for name in sorted(leaves)])
        module = nnx.merge(graph, weights, *rest)
        module.train() if training else module.eval()
        return module(fields, sigma)


def _numbered(tree: Any) -> dict[str, Array]:
    return {f"{number:06d}": leaf for number, leaf in enumerate(jax.tree.leaves(tree))}


def as_network(given: Any) -> Any:
    """`train`'s argument as a `Network`, or None."""
    if given is None or isinstance(given, Network):
        return given
    if isinstance(given, nn.Module):
        return Linen(given)
    from flax import nnx

    if isinstance(given, nnx.Module):
        raise ValueError(
            "network is an nnx module, whose sizes are fixed; pass its class, or a function "
            "(inputs, outputs, rngs) that builds it, as each task needs one of another size"
        )
    if not callable(given) or (isinstance(given, type) and issubclass(given, nn.Module)):
        raise ValueError(
            f"network is {given!r}; expected a PatchNetwork or a UNet, or another jenjoi.Network"
        )
    return NNX(given)


class Linen(Network):
    """A linen module that is no subclass of `Network`, and is called like one."""

    module: nn.Module

    def __call__(self, fields: Array, sigma: Array, outputs: int, task: str, dtype: str = "float32") -> Array:
        return self.module(
            fields, **_named(self.module, sigma, outputs, task, dtype, self.has_rng("dropout"))
        )


@contextlib.contextmanager
def training(key: Array) -> Iterator[None]:
    """While a loss is traced in this context, dropout draws from `key`."""
    token = _dropout.set(key)
    try:
        yield
    finally:
        _dropout.reset(token)


def initial(network: Network, key: Array, fields: Array, outputs: int, task: str) -> dict[str, Any]:
    """The weights for one `task`, under which the output is zero."""
    sigma = jnp.ones(1, jnp.float32)
    if network._shares_its_blocks:
        return network.init(key, fields, sigma, outputs, task)["params"]
    with nn.intercept_methods(_without_dropout):
        output, variables = network.init_with_output(
            key, fields, **_named(network, sigma, outputs, task, "float32", False)
        )
    if (shape := jnp.shape(output)) != (expected := (len(fields), outputs, *fields.shape[2:])):
        raise ValueError(f"network returns shape {shape}; expected (batch, outputs, *space), here {expected}")
    if others := sorted(set(variables) - {"params"}):
        raise ValueError(f"network keeps {others[0]}; expected weights alone, so use LayerNorm or GroupNorm")
    # A gate of zero on an output of zero would never learn.
    return {
        f"{task}_weights": variables["params"],
        f"{task}_out": {"gate": jnp.all(output == 0).astype(jnp.float32)},
    }


def applied(
    network: Network, params: Any, fields: Array, sigma: Array, outputs: int, task: str, dtype: str
) -> Any:
    if f"{task}_weights" not in params:
        return network.apply({"params": params}, fields, sigma, outputs, task, dtype)
    key, weights = _dropout.get(), {"params": params[f"{task}_weights"]}
    given = _named(network, jnp.broadcast_to(sigma, len(fields)), outputs, task, dtype, key is not None)
    with nn.intercept_methods(_without_dropout if key is None else _with_dropout):
        output = network.apply(weights, fields, **given, rngs=None if key is None else {"dropout": key})
    return params[f"{task}_out"]["gate"] * output


def _named(module: Any, sigma: Array, outputs: int, task: str, dtype: str, train: bool) -> dict[str, Any]:
    """The arguments after the fields that `module` takes: by their names, or else in this order."""
    usual = {"sigma": sigma, "outputs": outputs, "task": task, "dtype": dtype}
    known = usual | {"train": train, "training": train, "deterministic": not train}
    parameters = list(inspect.signature(type(module).__call__).parameters.values())[2:]
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return dict(zip(names, usual.values(), strict=False)) | {
        name: known[name] for name in names if name in known
    }


def _without_dropout(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
    return (
        args[0]
        if isinstance(context.module, nn.Dropout) and context.method_name == "__call__"
        else call(*args, **kwargs)
    )


def _with_dropout(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
    module = context.module
    if (
        isinstance(module, nn.Dropout)
        and context.method_name == "__call__"
        and module.deterministic is None
        and len(args) == 1
    ):
        kwargs = {"deterministic": False} | kwargs
    return call(*args, **kwargs)
