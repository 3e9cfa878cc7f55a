"""The training objective and the optimiser's step. Pure functions; `loop` runs them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array
from jax.scipy.special import ndtri

from jenjoi.model.dynamics import BLIND, FUTURE_LEVELS, JOINT_LEVELS
from jenjoi.model.model import Model
from jenjoi.networks import own
from jenjoi.networks.base import Network
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.network.tiles import Tiles

# Noise on the given past makes the forecast robust to analysis increments.
_PAST_NOISE = 0.01
# A joint network serves the paper's sampler, so it learns most where that settles the field's structures:
# at log-normal levels, with this median and this standard deviation of the logarithm.
_SAMPLER_LEVELS = (0.5, 1.5)
_AVERAGING_SHARE = 0.05
# The eighths of a batch for joint and for future denoising. The forecast takes the rest.
_EIGHTHS: dict[tuple[str, ...], tuple[int, int]] = {
    ("joint", "future"): (3, 1),
    ("future",): (0, 5),
    ("joint",): (8, 0),
}
TASK_WEIGHTS = (1.0, 0.3, 0.5)


class Frames(struct.PyTreeNode):
    """A dataset on the device: `fields` and `known` are `(frame, channel, *space)`."""

    fields: Array
    known: Array
    starts: Array
    tiles: Tiles | None = struct.field(default=None, kw_only=True)


class Learner(struct.PyTreeNode):
    """What one optimiser step hands to the next. `own` is the user's optimiser, if any."""

    params: Any
    average: Any
    optimiser: optax.OptState
    step: Array
    own: Any = struct.field(pytree_node=False, default=None)
    mostly_joint: bool = struct.field(pytree_node=False, default=False)


def initial_params(model: Model, key: Array) -> Any:
    """Random weights whose last layers are zero, so that the model starts as its surrogate."""
    return quickly_compiled(_initial_params)(model, key)


def _initial_params(model: Model, key: Array) -> Any:
    network = model.process.network
    assert isinstance(network, Network)
    channels = len(model.domain.mean)
    window, future = (model.past + model.future) * channels, model.future * channels
    place = len(model.domain.place_features())

    def task_params(inputs: int, outputs: int, task: str) -> Any:
        fields = jnp.zeros((1, inputs + place, *model.space), jnp.float32)
        return own.initial(network, key, fields, outputs, task)

    sizes = {"joint": (2 * window, window), "future": (window + future, future)}
    return {
        name: layer for task in model.process.tasks for name, layer in task_params(*sizes[task], task).items()
    }


@partial(jax.jit, static_argnums=(1, 2))
def start_learning(params: Any, optimiser: Any = None, mostly_joint: bool = False) -> Learner:
    state = (optimiser or _optimiser()).init(params)
    return Learner(params, params, state, jnp.zeros((), jnp.int32), optimiser, mostly_joint)


def losses(model: Model, windows: Array, known: Array, key: Array, mostly_joint: bool = False) -> Array:
    """Log mean squared errors relative to the surrogate's: joint denoising, future denoising, forecast.

    The batch is split among the model's tasks. Logarithms make relative gains count alike in each task,
    since a deterministic forecast ends far more precise than any denoising.
    """
    keys = jax.random.split(key, 5)
    joint, noised = (eighths * len(windows) // 8 for eighths in _EIGHTHS[model.process.tasks])
    joint += mostly_joint * (len(model.process.tasks) > 1) * (len(windows) // 4)
    past, future = jnp.split(windows[joint:], [model.past], axis=1)

    def add_noise(key: Array, x: Array, sigma: Array) -> Array:
        return x + sigma.reshape(-1, *[1] * (x.ndim - 1)) * jax.random.normal(key, x.shape, jnp.float32)

    def error(estimate: Array, target: Array, mask: Array) -> Array:
        axes, weight = range(1, target.ndim), mask * model.grid.areas
        return jnp.sum(weight * (estimate - target) ** 2, axes) / jnp.maximum(weight.sum(axes), 1) + 1e-12

    joint_error = jnp.ones(1, jnp.float32)
    if joint:
        sigma = _joint_levels(model, _strata(keys[0], joint))
        denoised = model.denoise(add_noise(keys[1], windows[:joint], sigma), sigma)
        joint_error = error(denoised, windows[:joint], known[:joint])
        joint_error /= model.process.surrogate.window.given_noise(sigma[:, None]).variance
    if not noised:
        return jnp.pad(jnp.log(joint_error.mean(keepdims=True)), (0, 2))

    residual = model.process.surrogate.residual
    sigma = jnp.sqrt(residual.variance) * _log_uniform(_strata(keys[2], noised), FUTURE_LEVELS)
    sigma = jnp.concatenate([sigma, jnp.full(len(past) - noised, BLIND, jnp.float32)])
    past = model.sea * add_noise(keys[3], past, jnp.float32(_PAST_NOISE))
    denoised = model.future_denoiser(past)(add_noise(keys[4], future, sigma), sigma)
    future_error = error(denoised, future, known[joint:, model.past :])
    future_error /= residual.given_noise(sigma[:, None]).variance
    parts = [joint_error.mean(), future_error[:noised].mean(), future_error[noised:].mean()]
    return jnp.log(jnp.stack(parts))


def _strata(key: Array, count: int) -> Array:
    """One uniform draw from each of `count` equal parts of [0, 1]."""
    return (jnp.arange(count) + jax.random.uniform(key, (count,), jnp.float32)) / count


def _log_uniform(strata: Array, limits: tuple[float, float]) -> Array:
    return (limits[0] * (limits[1] / limits[0]) ** strata).astype(jnp.float32)


def _joint_levels(model: Model, strata: Array) -> Array:
    if model.process.joint_network is None:
        return _log_uniform(strata, JOINT_LEVELS)
    median, spread = _SAMPLER_LEVELS
    return jnp.clip(median * jnp.exp(spread * ndtri(strata)), *JOINT_LEVELS).astype(jnp.float32)


def _draw(model: Model, frames: Frames, key: Array, batch: int) -> tuple[Model, Array, Array]:
    """A batch of windows, the weight of each value, and the model of the cells that they cover."""
    choice, shift = jax.random.split(key)
    index = jax.random.choice(choice, frames.starts, (batch,))[:, None] + jnp.arange(
        model.past + model.future
    )
    if frames.tiles is not None:
        return frames.tiles.drawn(model, frames.fields, frames.known, index, shift)
    windows, known = frames.fields[index], frames.known[index]
    for axis in model.domain.alike_along:
        offset = jax.random.randint(jax.random.fold_in(shift, axis), (), 0, model.space[axis])
        offset -= offset % (model.domain.period[axis] if model.domain.period else 1)
        windows, known = jnp.roll(windows, offset, axis + 3), jnp.roll(known, offset, axis + 3)
    return model, windows, known


def _optimiser() -> optax.GradientTransformation:
    # The rate is applied outside, because under a time budget it follows the clock.
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.contrib.muon(1.0, weight_decay=0.01, muon_weight_dimension_numbers=_as_matrices),
    )


def _as_matrices(params: Any) -> Any:
    """Muon takes a convolution as the matrix from all its inputs to its outputs. Vectors get Adam."""

    def axes(weights: Array) -> Any:
        last = weights.ndim - 1
        return optax.contrib.MuonDimensionNumbers(tuple(range(last)), (last,)) if last > 0 else None

    return jax.tree.map(axes, params)


def learn(
    model: Model, learner: Learner, frames: Frames, key: Array, rate: Array, batch: int
) -> tuple[Learner, Array]:
    """One Muon step at learning rate `rate`, with an update of the running average of the weights.

    `key` is raw key data, from `jax.random.key_data`. Returns the new learner and the loss.
    """
    draw, noise = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key), learner.step))
    model, windows, known = _draw(model, frames, draw, batch)
    weights = jnp.array(TASK_WEIGHTS, jnp.float32)

    def loss(params: Any) -> Array:
        with own.training(jax.random.fold_in(noise, 1)):
            return weights @ losses(
                model._with_process(params=params), windows, known, noise, learner.mostly_joint
            )

    value, gradient = jax.value_and_grad(loss)(learner.params)
    updates, optimiser = (learner.own or _optimiser()).update(gradient, learner.optimiser, learner.params)
    params = jax.tree.map(lambda p, u: (p + rate * u).astype(p.dtype), learner.params, updates)
    step = learner.step + 1
    share = (1 / (1 + _AVERAGING_SHARE * step)).astype(jnp.float32)
    average = optax.incremental_update(params, learner.average, share)
    return model.placement.whole(
        (
            learner.replace(params=params, average=average, optimiser=optimiser, step=step),
            value / weights.sum(),
        )
    )


def validate(model: Model, frames: Frames, batch: int, batches: int) -> Array:
    """The three `losses`, on the same windows and noise at every call."""
    return quickly_compiled(_validate, "batch", "batches")(model, frames, batch, batches)


def _validate(model: Model, frames: Frames, batch: int, batches: int) -> Array:
    def one(key: Array) -> Array:
        draw, noise = jax.random.split(key)
        return jnp.exp(losses(*_draw(model, frames, draw, batch), noise))

    return jnp.log(jax.lax.map(one, jax.random.split(jax.random.key(0), batches)).mean(axis=0))
