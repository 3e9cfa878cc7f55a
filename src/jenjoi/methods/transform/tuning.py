"""The settings of the transform filter that a model's calibration holds."""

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
    """The settings of one run. `Transform` describes the first three, and `again` is its `forecast_again`.

    `inflation`, saved as "doubt", is the strength of `local_transform`'s adaptive inflation; 0 turns it off.
    """

    bandwidth: Any  # An array, or what the user gave.
    ensemble_weight: Array
    relaxation: Array
    inflation: Array
    again: Array
    relinearisations: int | Array  # An array is 0 or 1.


def tuning(model: Model, members: int) -> Tuning:
    """The model's calibrated settings, adjusted to an ensemble of that size."""
    calibration = model.methods.calibration

    def correction(name: str, default: Array | float = 0.0) -> Array:
        # Earlier releases saved one value for small errors and one for large, of which the last serves both.
        return jnp.ravel(jnp.asarray(calibration.corrections.get(name, default), jnp.float32))[-1]

    noise = sampling_noise(members)
    widening = jnp.exp(correction("log_widening")) * math.sqrt((members - 1) / (CALIBRATED_MEMBERS - 1))
    return Tuning(
        calibration.bandwidth * widening,
        jnp.clip(1 - (1 - calibration.ensemble_weight - correction("weight_shift")) * noise, 0, 1),
        jnp.maximum(calibration.relaxation + correction("relaxation_shift"), 0) * noise,
        correction("doubt") * min(noise, 1),
        correction("again", model.process.forecast_error.variance < DETERMINISTIC_VARIANCE) > 0.5,
        correction("relinearisations") if "relinearisations" in calibration.corrections else 0,
    )


def is_deterministic(model: Model) -> bool:
    """Whether the forecast's error is negligible beside the climate's variance."""
    return float(model.process.forecast_error.variance) <= DETERMINISTIC_VARIANCE


def with_optional_steps(model: Model) -> Model:
    """`model` with zeros for the steps that tuning may turn on, so that all settings share one program."""
    calibration = model.methods.calibration
    if calibration.projection is None and "joint" in model.process.tasks:
        model = model._with_calibration(projection=jnp.float32(0))
    if is_deterministic(model):
        unused = {"relinearisations": jnp.zeros(2, jnp.float32)}
        model = model._with_calibration(corrections=unused | calibration.corrections)
    return model


def sampling_noise(members: int) -> float:
    """The sampling error of that many `members` relative to `CALIBRATED_MEMBERS`, which scales the tuning.

    It falls as the error of a sample covariance does, and faster once the ensemble is large.
    """
    return math.sqrt((CALIBRATED_MEMBERS - 1) / (members - 1) * min(1, (_LARGE_ENSEMBLE - 1) / (members - 1)))
