"""The model error of a trained forecast: its covariance Q, its cycles, and its part due to forcing."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.data.grids.auxiliary import Auxiliary, standardised
from jenjoi.gaussian.trend import design, harmonics
from jenjoi.linalg.covariance import Covariance
from jenjoi.linalg.regression import Regression, residuals
from jenjoi.model.forcing import Cycles, Response
from jenjoi.model.labels import Labels
from jenjoi.model.model import Model
from jenjoi.model.surrogate import fit_covariance
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.archive.record import Record

_DAY = 86400.0
_DAYS_IN_A_YEAR = {
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365,
    "all_leap": 366,
    "360_day": 360,
}
_HARMONICS = 2
_MOST_VALUES_AT_ONCE = 2**21
_PREDICTOR_NOISE = 0.02


def with_known_inputs(dataset: Dataset, record: Record, auxiliary: Auxiliary) -> Dataset:
    """`dataset` with its frames' numbers and auxiliary fields."""
    if auxiliary.varying is not None:
        dataset = dataclasses.replace(dataset, auxiliary=auxiliary.varying[dataset.positions])
    if record.labels is None or not cycle_lengths(record.labels):
        return dataset
    return dataclasses.replace(dataset, numbers=record.frame_numbers(record.times[dataset.positions]))


def with_forecast_error(model: Model, dataset: Dataset, first_guess_alone: bool = False) -> Model:
    """`model` with its model error Q, the error's cycles and the response to forcing, from `dataset`.

    With `first_guess_alone`, the network is known to add nothing, and is not compiled.
    """
    frames = [dataset.sampled_frames(starts) for starts in (dataset.training, dataset.validation)]
    missed = _errors if not first_guess_alone else _first_guess_errors
    errors = [missed(model, dataset.fields[each]) for each in frames]
    model = model._with_process(forecast_error=_covariance(model, *errors))
    if dataset.auxiliary is not None:
        response = _response(model, dataset, frames, errors)
        errors = [
            error - response(dataset.fields[each[:, : model.past]], dataset.auxiliary[each[:, model.past :]])
            for error, each in zip(errors, frames, strict=True)
        ]
        errors = [np.asarray(model.sea * error) for error in errors]
        model = model._with_process(response=response.replace(error=_covariance(model, *errors)))
    if dataset.numbers is None or model.domain.labels is None:
        return model
    numbers = dataset.numbers[np.concatenate(frames)[:, model.past]]
    return model._with_process(
        cycles=_cycles(cycle_lengths(model.domain.labels), numbers, np.concatenate(errors))
    )


def _first_guess_errors(model: Model, windows: np.ndarray) -> np.ndarray:
    return np.asarray(model.sea) * residuals(model.process.surrogate.regression, windows, model.past)


def _errors(model: Model, windows: np.ndarray) -> np.ndarray:
    past, future = np.split(windows, [model.past], axis=1)
    size, bare = int(np.clip(_MOST_VALUES_AT_ONCE // past[0].size, 1, 32)), model._for_jit()
    batches = np.resize(past, (-(-len(past) // size), size, *past.shape[1:]))
    return (
        future - np.concatenate([quickly_compiled(_forecast)(bare, batch) for batch in batches])[: len(past)]
    )


def _forecast(model: Model, past: Array) -> Array:
    return model.dynamics.expected_future(past)


def _covariance(model: Model, seen: np.ndarray, unseen: np.ndarray) -> Covariance:
    covariance = fit_covariance(seen, unseen, model.grid, model.domain.homogeneous)
    # The network has seen the training windows, so only held-out ones show how large its errors are.
    return covariance.scaled(max(float(np.mean(unseen**2)), 1e-10) / covariance.variance)


def _response(model: Model, dataset: Dataset, frames: list[np.ndarray], errors: list[np.ndarray]) -> Response:
    assert dataset.auxiliary is not None
    given, mean, scale = standardised(dataset.auxiliary)
    predictors = [
        Response.predictors(dataset.fields[f[:, : model.past]], given[f[:, model.past :]]) for f in frames
    ]
    seen, unseen = (
        np.concatenate([x, error.reshape(len(x), -1, *x.shape[2:])], axis=1)
        for x, error in zip(predictors, errors, strict=True)
    )
    plain = model.grid.plain
    regression = Regression.fit(seen, predictors[0].shape[1], plain, _PREDICTOR_NOISE)
    if not model.domain.homogeneous and not plain.is_large:
        regression = regression.corrected(seen, unseen, predictors[0].shape[1])
    return Response(regression, jnp.asarray(mean), jnp.asarray(scale), model.process.forecast_error)


def cycle_lengths(labels: Labels | None) -> list[float]:
    """The lengths in frames of the year and the day, as far as frames can resolve them."""
    if labels is None or labels.calendar not in _DAYS_IN_A_YEAR or not labels.time_step:
        return []
    year = (
        (12 / labels.periods[0] if labels.periods[0] else len(labels.periods[2]))
        if labels.periods
        else _DAYS_IN_A_YEAR[labels.calendar] * _DAY / labels.time_step
    )
    return [period for period in (year, _DAY / labels.time_step) if period >= 2]


def _cycles(periods: list[float], numbers: np.ndarray, errors: np.ndarray) -> Cycles | None:
    """Annual and daily harmonics of the error's bias and size, where cross-validation supports them."""
    # A harmonic whose cross-validated share is over a half lowers the error even if it is not shrunk.
    fit = functools.partial(harmonics, frames=numbers, cycles=periods, count=_HARMONICS, least_share=0.5)
    lengths, bias, rest = fit(errors.reshape(len(errors), -1))
    log_size = fit(np.log(np.mean(rest**2, axis=1, keepdims=True) + 1e-20) / 2)[1]
    if not bias[1:].any() and not log_size[1:].any():
        return None
    sines_then_cosines = np.r_[1 : len(bias) : 2, 2 : len(bias) : 2]
    centre = design(lengths, numbers).mean(axis=0)
    parts = (centre, bias.reshape(-1, *errors.shape[1:]), log_size[:, 0])
    return Cycles(lengths, *(jnp.asarray(x[sines_then_cosines], jnp.float32) for x in parts))
