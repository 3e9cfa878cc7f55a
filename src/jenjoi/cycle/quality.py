"""Quality control before any method's step: sensors' biases are subtracted, and bad reports rejected."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.cycle import offsets
from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.kernel import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Interpolated, Likelihood, Observations, screening
from jenjoi.observations.sensors import Sensors

STATUSES = ("used", "doubted", "outlier", "outside the climate", "stuck")
REJECTED = STATUSES.index("outlier")  # This one and those after it.

_CLIMATE_LIMIT = 8.0  # Standard deviations, unless the archive itself came near that.
_GAUSSIAN_EXTREME = 7.0
_SAMPLES, _MOST_SAMPLED_VALUES = 256, 2**25
_EXACT = 1e-9
_SHOWER_LENIENCY = 100.0


class Record(NamedTuple):
    """Each report's quality flag, forecast and bias, in the values' layout. `status` indexes `STATUSES`."""

    status: Array
    forecast: Array
    offset: Array | None


class Climate(NamedTuple):
    """Draws of the model error, for correlations between stations; and the persistence of `offsets.init`."""

    errors: Array | None
    persistence: Array | None


@dataclasses.dataclass(frozen=True)
class Quality:
    """Whether to `screen` the reports, and to estimate the stations' `offsets`."""

    screen: bool = False
    offsets: bool = False

    def sensors(self, model: Model, state: State, observations: Observations) -> Sensors:
        """The state's memory of the sensors, if it suits these observations, and else a fresh one."""
        held = state.stages.sensors
        if isinstance(observations, Interpolated) and observations.stations is not None and held is not None:
            return held
        cells = observations.arranged(model, observations.values).shape[1:]
        fresh = Sensors.fresh(0 if isinstance(observations, Interpolated) else cells)
        return held if held and held.offset.shape == fresh.offset.shape else fresh

    def init(self, model: Model, state: State, observations: Observations) -> tuple[Sensors, Climate]:
        """The sensors' memory, and the model's statistics that every window of the run uses."""
        errors = None
        if isinstance(observations, Interpolated):
            count = max(
                16, min(_SAMPLES, _MOST_SAMPLED_VALUES // math.prod(model.process.forecast_error.shape))
            )
            errors = model.process.forecast_error.sample(jax.random.key(0), count)
        persistence = offsets.init(model) if self.offsets else None
        return self.sensors(model, state, observations), Climate(errors, persistence)

    def update(
        self, model: Model, method: Method, state: State, observations: Observations, climate: Climate
    ) -> tuple[Observations, Sensors, Record]:
        """One window's observations as the method should see them, the sensors' memory, and the verdicts."""
        assert state.stages.sensors is not None
        current = model.during(state.frame, observations.auxiliary)
        shared = method._forecasts_from(model, state)
        futures = current.dynamics.expected_future(
            state.window[:, -model.past :] if shared is None else shared
        )
        # What is decided here has no derivative.
        given = jax.lax.stop_gradient((current, futures, state.stages.sensors, observations, climate))
        weight, added, sensors, record = self._judged(*given)
        passed = observations.replace(
            _forecast=None if shared is None else futures,
            values=jnp.where(
                weight > 0, observations.values - (0 if record.offset is None else record.offset), jnp.nan
            ),
            std=jnp.where(
                added > 0, jnp.hypot(observations.std, jnp.where(added > 0, added, 1)), observations.std
            ),
        )
        return passed, sensors, record

    def _judged(
        self, model: Model, futures: Array, sensors: Sensors, observations: Observations, climate: Climate
    ) -> tuple[Array, Array, Sensors, Record]:
        """Each report's weight and added error, in the values' layout and units; the sensors; the record."""
        likelihood = observations.likelihood(model)
        mask, predicted = likelihood.mask, likelihood.predict(futures)
        ids = _ids(observations, sensors, mask.shape)
        offset, extra = offsets.estimate(sensors, ids) if self.offsets else (jnp.float32(0), jnp.float32(0))
        noise, exact = likelihood.variance + extra, likelihood.variance < _EXACT

        # Neither a value on a bound nor a time mean, which every frame repeats, shows a stuck sensor.
        spans = getattr(observations, "spans", None)
        counted = mask if spans is None else mask & (spans[..., 0] <= 1)
        values = jnp.where(
            observations.on_a_bound(model), 0, observations.arranged(model, observations.values)
        )
        values = jnp.where(counted, values, jnp.nan)
        sensors, stuck = sensors.noting(
            ids, values, jnp.asarray(likelihood.unit), jnp.sqrt(likelihood.variance)
        )
        screen = jnp.bool_(self.screen)
        screen = screen if getattr(observations, "screened", None) is None else screen & observations.screened  # type: ignore[attr-defined]
        absurd, stuck = _absurd(model, observations, likelihood) & screen, stuck & ~exact & screen
        judged = mask & ~absurd & ~stuck

        innovation = jnp.where(judged, likelihood.target - offset - predicted.mean(axis=0), 0)
        leniency = jnp.where(exact | ~screen, 1e20, _leniency(model))
        if climate.errors is None:
            variance = noise + _forecast_variance(
                model, likelihood, futures, model.process.forecast_error.variance
            )
            grid = model.grid if likelihood.located else None
            verdict = screening.by_forecast(innovation, variance, judged, sensors.recent, leniency, grid)
        else:
            errors = likelihood.linearised(futures[0]).forward(climate.errors)
            error = (
                jnp.mean(errors**2, 0) * model.process.forecast_error.variance / jnp.mean(climate.errors**2)
            )
            spread = jnp.sqrt(_forecast_variance(model, likelihood, futures, error))
            variance, before = noise + spread**2, sensors.residual[ids]
            verdict = screening.by_neighbours(
                innovation, spread, noise, errors, judged, before, sensors.recent, leniency
            )
        if climate.persistence is not None:
            own = offsets.less_the_median(innovation, judged, _variables(model, observations, likelihood))
            alone = verdict._replace(residual=own, variance=variance)
            sensors = offsets.update(sensors, ids, verdict, alone, noise, climate.persistence)
        if ids is not None or self.offsets:
            standard = jnp.where(judged, ratio(verdict.residual, jnp.sqrt(verdict.variance)), 0)
            total, count = (sensors.totals(x, ids) for x in (standard, judged.astype(jnp.float32)))
            sensors = sensors.replace(residual=jnp.where(count > 0, ratio(total, count), sensors.residual))

        def restored(x: Array) -> Array:
            return observations.restored(model, jnp.broadcast_to(x, mask.shape))

        weight = jnp.where(mask, judged * verdict.weight, 1)
        status = jnp.select([~counted, stuck, absurd, weight == 0, weight < 1], [0, 4, 3, 2, 1], 0)
        # Inflate a doubted report's error until its Kalman gain is `weight` times as large.
        extra += jnp.where(weight > 0, ratio(1 - weight, weight) * verdict.variance, 0)
        record = Record(
            restored(status.astype(jnp.int8)),
            restored(jnp.where(counted, likelihood.in_units(predicted.mean(axis=0)), jnp.nan)),
            restored(likelihood.unit * offset) if self.offsets else None,
        )
        added = restored(likelihood.unit * jnp.sqrt(extra))
        return restored(weight), added, sensors.replace(recent=verdict.recent), record


def _absurd(model: Model, observations: Observations, likelihood: Likelihood) -> Array:
    """The gross-error check: values far outside the climate or the bounds. An operator's values all pass."""
    limit = jnp.maximum(_CLIMATE_LIMIT, 1.5 * (0 if model.domain.extreme is None else model.domain.extreme))
    far = jnp.abs(likelihood.target) > limit + screening.FORECAST_LIMIT * jnp.sqrt(likelihood.variance)
    values, std = (observations.arranged(model, x) for x in (observations.values, observations.std))
    overshoot = jnp.abs(values - likelihood.in_units(likelihood.target))
    beyond = overshoot > screening.FORECAST_LIMIT * std + 0.1 * likelihood.unit
    return (far & likelihood.located) | (beyond & observations.on_a_bound(model))


def _leniency(model: Model) -> Array:
    """A factor on the expected variance. In a field with heavy tails, a lone large value may well be real."""
    tails = (
        jnp.maximum((0 if model.domain.extreme is None else model.domain.extreme) / _GAUSSIAN_EXTREME, 1) ** 2
    )
    tails *= _SHOWER_LENIENCY if model.domain.is_heavy_tailed else 1
    return tails * (1 if model.methods.calibration.tolerance is None else model.methods.calibration.tolerance)


def _forecast_variance(model: Model, likelihood: Likelihood, futures: Array, error: Array) -> Array:
    """The forecast variance at each report: the ensemble's, plus the model error's variance `error`."""
    if not likelihood.located:
        # A nonlinear operator may stretch the tails, so it is evaluated at the largest errors that pass.
        centre = futures.mean(axis=0)
        draws = model.process.forecast_error.sample(jax.random.key(0), len(futures))
        largest = screening.FORECAST_LIMIT * (futures - centre + draws)
        reached = likelihood.predict(jnp.concatenate([centre + largest, centre - largest]))
        reach = jnp.abs(reached - likelihood.predict(futures).mean(axis=0)) / screening.FORECAST_LIMIT
        return jnp.minimum(jnp.nanmax(reach, axis=0), 1e9) ** 2
    ensemble = jnp.sum(anomalies(likelihood.predict(futures)) ** 2, axis=0) / max(len(futures) - 1, 1)
    # A few members often understate a single variance, and seldom the mean of many.
    return error + 0.7 * ensemble + 0.4 * jnp.sum(ensemble) / jnp.maximum(likelihood.mask.sum(), 1)


def _variables(model: Model, observations: Observations, likelihood: Likelihood) -> list[Array]:
    """For each variable, a mask of its reports. An operator's values count as one variable."""
    channels, shape = model.sea.shape[0], likelihood.mask.shape
    if isinstance(observations, Interpolated):
        channel = observations.cells[..., 0] // (model.sea.size // channels)
    elif likelihood.located and shape[1:] == model.sea.shape:
        channel = jnp.indices(shape)[1]
    else:
        return [likelihood.mask]
    return [channel == each for each in range(channels)]


def _ids(observations: Observations, sensors: Sensors, shape: tuple[int, ...]) -> Array | None:
    """Each report's entry in `sensors`, for stations."""
    if not isinstance(observations, Interpolated):
        return None
    nobody = len(sensors.offset) - 1
    stations = observations.stations
    return jnp.full(shape, nobody) if stations is None else jnp.where(stations < 0, nobody, stations)
