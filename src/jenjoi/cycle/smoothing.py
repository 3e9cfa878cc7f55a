"""Smoothing of a whole trajectory at once, by score-based data assimilation (Rozet and Louppe 2023)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.cycle.result import Result
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.ensemble import spread_of
from jenjoi.methods.autoregressive import JointAR
from jenjoi.methods.diagnostics import diagnose
from jenjoi.methods.state import State
from jenjoi.model.model import Model
from jenjoi.observations import Observations

_MOST_VALUES_AT_ONCE = 2**20


def composed(denoiser: Callable[[Array, Array, Array], Array], window: int, stride: int) -> Denoiser:
    """A denoiser of trajectories `(member, time, ...)`, from one of `window` frames.

    `denoiser` takes the noisy windows, σ, and the number of each window's first frame.
    A window starts every `stride` frames, and each frame is taken from the one in which it is most central.
    """

    def whole(noisy: Array, sigma: Array) -> Array:
        members, frames = noisy.shape[:2]
        starts = np.unique([*range(0, frames - window, stride), frames - window])
        owner = np.searchsorted((starts[1:] + starts[:-1] + window - 1) / 2, np.arange(frames))
        # In groups, which the backward pass computes again, so that memory holds one group's activations.
        groups = -(-len(starts) // max(1, _MOST_VALUES_AT_ONCE // noisy[:, :window].size))
        index = np.resize(starts, (groups, -(-len(starts) // groups)))[..., None] + np.arange(window)

        def group(index: Array) -> Array:
            windows = noisy[:, index].swapaxes(0, 1)
            firsts = jnp.repeat(index[:, 0], members)
            return denoiser(windows.reshape(-1, *windows.shape[2:]), sigma, firsts).reshape(windows.shape)

        clean = group(jnp.asarray(index[0])) if groups == 1 else jax.lax.map(jax.checkpoint(group), index)
        clean = clean.reshape(-1, members, window, *noisy.shape[2:])
        return clean[owner, :, np.arange(frames) - starts[owner]].swapaxes(0, 1)

    return whole


@partial(jax.jit, static_argnames=("members", "stride"))
def run(
    model: Model,
    sampler: JointAR,
    past: Array | None,
    observations: Observations,
    members: int,
    stride: int,
    key: Array,
    first_frame: int = 0,
) -> Result:
    """Sample the observed frames together. `past`, as fields, holds the frames just before them."""
    frames, window = len(observations), model.past + model.future
    likelihood, (use, later) = observations.likelihood(model), jax.random.split(key)
    evidence = sampler.observed(likelihood)
    if past is None:
        before, after = max(0, window - frames), 0
    else:
        before, after = model.past, max(0, model.future - frames)
        likelihood = observations.padded(after).likelihood(model)
        evidence = sampler.held(model, past).and_also(sampler.observed(likelihood))
    shape = (members, before + frames + after, *model.domain.shape)

    def denoiser(noisy: Array, sigma: Array, firsts: Array) -> Array:
        ahead, given = firsts + model.past - before, observations.auxiliary
        if given is not None:
            given = jnp.asarray(given)[jnp.clip(ahead[:, None] + jnp.arange(model.future), 0, frames - 1)]
        return model.during(first_frame + ahead, given).denoise(noisy, sigma)

    fields = model.sea * sampler.sample(composed(denoiser, window, stride), evidence, shape, use)

    info = diagnose(likelihood, fields)._replace(failed=~jnp.isfinite(fields).all())
    last_window = jnp.roll(fields, after, axis=1)[:, -window:]
    state = State(last_window, jax.random.key_data(later), None, frame=first_frame + frames)
    ensemble = model.to_states(fields[:, before : before + frames])
    info = jax.tree.map(lambda x: x[None], info)
    return model.placement.whole(Result(ensemble, ensemble.mean(axis=0), spread_of(ensemble), state, info))
