"""The transform filter's Kalman step: a hybrid gain for the mean, and local transforms for the anomalies."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.kalman import ROUGHLY, LinearObservations, kalman_weights
from jenjoi.linalg.krylov import Linear, ratio, root
from jenjoi.methods.transform.background import Background
from jenjoi.methods.transform.local_transform import local_transform, reflected
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS, Tuning
from jenjoi.model.model import Model

# The tolerance of the mean's solve. The anomalies need only `ROUGHLY`.
_CLOSELY = 1e-5


class Prior(NamedTuple):
    """A forecast, as fields `(member, frame, channel, *space)`, and its errors.

    Attributes:
        earlier: The frames that a lag keeps.
        expected: The members' forecast windows, without model error.
        widened: `expected` after additive inflation, with draws of the `added` variance.
        variance: The mean ensemble variance of `expected`.
        static: The static covariance, of unit variance.
        added: The additive inflation's variance, estimated from the innovations, `(*space)`.
        model_error: The product with the model-error covariance Q.
    """

    earlier: Array
    expected: Array
    widened: Array
    variance: Array
    static: Covariance
    added: Array
    model_error: Linear


def hybrid_update(
    model: Model,
    prior: Prior,
    misfits: Array,
    operator: LinearObservations,
    settings: Tuning,
    mirror: Array,
    iterations: int,
) -> tuple[Array, Array]:
    """The analysis of the lagged frames and of the windows. Neither includes draws of the model error.

    `misfits` are the `widened` members' innovations. `mirror`, `(member,)`, is the draw for `reflected`.
    """
    blocks = model.grid.blocks(settings.bandwidth)
    share = settings.ensemble_weight
    lag = prior.earlier.shape[1]
    static_variance, model_error = (1 - share) * prior.variance, prior.model_error

    noisier = operator._replace(variance=operator.variance + static_variance)
    weights = kalman_weights(misfits, model_error, noisier, ROUGHLY, iterations)
    future_anomalies = anomalies(prior.widened[:, model.past :])
    local = local_transform(blocks, future_anomalies, weights, share, settings.inflation)
    mixing = jnp.where(settings.inflation > 0, reflected(local.root, mirror), local.root)

    frames = jnp.concatenate([_fading(model, prior) * prior.earlier, prior.expected], axis=1)
    scaled = root(share * blocks.on_cells(local.scale[..., None])[0]) * anomalies(frames)
    background = Background(
        model, scaled, settings.bandwidth, prior.static, root(static_variance + prior.added)
    )
    innovation = misfits.mean(axis=0, keepdims=True)
    weights = kalman_weights(
        innovation, lambda x: background.on_future(x) + model_error(x), operator, _CLOSELY, 2 * iterations
    )
    of_ensemble, of_static = background.increments(weights[0])

    def updated(members: Array, shift: Array, factor: Array) -> Array:
        recombined = blocks.recombined(factor[..., None, None] * mixing, anomalies(members))
        return members.mean(axis=0) + shift + anomalies(recombined)

    windows = updated(prior.widened, of_ensemble[lag:] + of_static, 1 + settings.relaxation * local.lost)
    if not lag:
        return prior.earlier, windows
    # An earlier frame's static error is in proportion to its own spread, which is small where it was seen.
    shared = min(lag, model.past)
    own = root(
        ratio((1 - share) * prior.earlier[:, -shared:].var(axis=0, ddof=1), static_variance + prior.added)
    )
    shift = of_ensemble[:lag].at[-shared:].add(own * of_static[model.past - shared : model.past])
    # Inflation makes up for errors to come, and has no place in frames that are never forecast from again.
    return updated(prior.earlier, shift, local.scale**-0.5), windows


def _fading(model: Model, prior: Prior) -> Array:
    """Localisation in time over the lagged frames. More model error or fewer members make it tighter."""
    members, lag = prior.earlier.shape[:2]
    hidden = model.process.forecast_error.variance / (prior.variance + model.process.forecast_error.variance)
    rate = hidden * (CALIBRATED_MEMBERS - 1) / (members - 1) / model.future
    return jnp.exp(-rate * jnp.arange(lag, dtype=jnp.float32)[::-1]).reshape(lag, *[1] * model.sea.ndim)
