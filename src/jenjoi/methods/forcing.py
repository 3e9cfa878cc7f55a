"""The forecast of one window, given what is known of its frames beforehand."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


class Drive(NamedTuple):
    """future = `forecast`(past) + N(0, `error`). `covariance` multiplies by the latter, at sea."""

    forecast: Callable[[Array], Array]
    error: Covariance
    covariance: Callable[[Array], Array]


def drive(model: Model, likelihood: Likelihood) -> Drive:
    """The model's forecast, with its cycles at the window's time and its response to auxiliary fields."""
    bias, factor = (0.0, 1.0) if model.cycles is None else model.cycles.at(likelihood.frames[0])
    response = None if likelihood.auxiliary is None else model.response
    error = (model.forecast_error if response is None else response.error).scaled(factor**2)
    product = error.last_frames(model.future)

    def forecast(past: Array) -> Array:
        forced = (
            0.0 if response is None or likelihood.auxiliary is None else response(past, likelihood.auxiliary)
        )
        return model.dynamics.expected_future(past) + model.sea * (bias + forced)

    return Drive(forecast, error, lambda x: model.sea * product(x))
