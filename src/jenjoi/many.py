"""Independent trajectories, filtered side by side in one program."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi import filtering, inputs, streaming
from jenjoi.arrays import as_floats, as_key
from jenjoi.filtering import Result
from jenjoi.methods import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Observations
from jenjoi.placement import Devices, Placement
from jenjoi.problem import Problem


def filter_many(
    model: Model,
    observations: Any,
    std: Any = None,
    initial: Sequence[Any] | None = None,
    members: int | None = None,
    method: str | Method = "transform",
    key: Array | Sequence[Array] | None = None,
    *,
    devices: Devices = None,
    dtype: Any = "float32",
) -> list[Result]:
    """`filter` for several trajectories of one length, which are shared out among the `devices`.

    Nothing passes between devices until the end, so this scales better than splitting members.

    Args:
        observations: `(trajectory, time, *state)`, with NaN where nothing was seen.
        std: A scalar, or anything that broadcasts to `observations`.
        initial: For each trajectory what `filter` takes, all of one kind; or None for cold starts.
        key: One key for each trajectory, or one to split.
        model, members, method, devices, dtype: As for `filter`.
    """
    placement, observations = Placement.of(devices, dtype), as_floats(observations, "observations")
    if observations.ndim < 3 or not len(observations):
        raise ValueError(f"observations have shape {observations.shape}; expected (trajectory, time, *state)")
    count = len(observations)
    stds = [None] * count if std is None else inputs.broadcast_std(std, observations.shape)
    starts, keys = [None] * count if initial is None else initial, _keys(key, count)
    if isinstance(starts, State) or len(starts) != count or len(keys) != count:
        raise ValueError(f"expected one initial and one key for each of the {count} trajectories")
    problems = [
        Problem.of(model, method, start, members, own) for start, own in zip(starts, keys, strict=True)
    ]
    sources = [problem.source(*given) for problem, *given in zip(problems, observations, stds, strict=True)]
    frames, bare = slice(0, sources[0].frames), model.replace(labels=None)
    inputs.require_memory(model, count * frames.stop, problems[0].members)

    records = [source.read(frames) for source in sources]
    states = [
        p.initial
        if isinstance(p.initial, State)
        else filtering.start(bare, p.method, p.initial, p.members, p.key)
        for p in problems
    ]
    if len({str(jax.tree.map(np.shape, state)) for state in states}) > 1:
        raise ValueError(
            "initial holds ensembles of different sizes, or states at different points of a window"
        )
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *zip(states, records, strict=True))
    together = placement.from_mesh(_run(problems[0].method, placement, *placement.to_mesh((bare, *stacked))))
    streaming.raise_on_failure(together, 0, model.future)
    return [
        streaming.labelled(
            jax.tree.map(lambda x, i=i: x[i], together),
            source,
            frames,
            streaming.dropped_on_land(model, record),
        )
        for i, (source, record) in enumerate(zip(sources, records, strict=True))
    ]


def _keys(key: Any, count: int) -> list[Array]:
    several = isinstance(key, list | tuple) or np.ndim(key) > (getattr(key, "dtype", None) == np.uint32)
    return list(key if several else jax.random.split(as_key(key), count))


@partial(jax.jit, static_argnames=("method", "placement"))
def _run(method: Method, placement: Placement, model: Model, states: State, records: Observations) -> Result:
    def one(model: Model, state: State, record: Observations) -> Result:
        return filtering.run(model.replace(placement=Placement(None, placement.dtype)), method, state, record)

    return placement.split(jax.vmap(one, (None, 0, 0)), model, states, records)
