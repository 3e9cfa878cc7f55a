"""The settings of the transform filter that a model's calibration holds, and how they follow the run."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jenjoi.model.model import Model

CALIBRATED_MEMBERS = 10
_LARGE_ENSEMBLE = 40
# A model whose forecast errs by less than this, relative to its climate, counts as deterministic.
DETERMINISTIC_VARIANCE = 0.05**2


class Tuning(NamedTuple):
    """What holds for one window. `Transform` describes the first three, and `local_transform` the doubt."""

    bandwidth: Any  # An array, or what the user gave.
    ensemble_weight: Array
    relaxation: Array
    doubt: Array
    again: Array


def tuning(model: Model, members: int, variance: Array) -> Tuning:
    """The settings for an ensemble of that size and mean `variance`.

    Small errors grow linearly and stay in few directions, and large ones do neither. So a model may hold
    corrections to its calibration at two variances, and they are interpolated in between.
    """
    calibration = model.methods.calibration
    found, share = calibration.corrections, looseness(model, variance)

    def corrected(name: str, default: Array | float = 0.0) -> Array:
        return (
            found[name][0] + share * (found[name][1] - found[name][0])
            if name in found
            else jnp.float32(default)
        )

    noise = sampling_noise(members)
    return Tuning(
        calibration.bandwidth
        * jnp.exp(corrected("log_widening"))
        * math.sqrt((members - 1) / (CALIBRATED_MEMBERS - 1)),
        jnp.clip(1 - (1 - calibration.ensemble_weight - corrected("weight_shift")) * noise, 0, 1),
        jnp.maximum(calibration.relaxation + corrected("relaxation_shift"), 0) * noise,
        corrected("doubt") * min(noise, 1),
        corrected("again", model.process.forecast_error.variance < DETERMINISTIC_VARIANCE) > 0.5,
    )


def looseness(model: Model, variance: Array) -> Array:
    """Where `variance` lies between the calibration's two, from 0 to 1."""
    if (ends := model.methods.calibration.corrections.get("variances")) is None:
        return jnp.float32(0)
    return jnp.clip(jnp.log(variance / ends[0] + 1e-20) / jnp.log(ends[1] / ends[0]), 0, 1)


def sampling_noise(members: int) -> float:
    """The need for each remedy, relative to that of the calibrated ensemble.

    It falls as the error of a sample covariance does, and faster once the ensemble is large.
    """
    return math.sqrt((CALIBRATED_MEMBERS - 1) / (members - 1) * min(1, (_LARGE_ENSEMBLE - 1) / (members - 1)))
