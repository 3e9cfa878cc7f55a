"""Quality control, which comes before any method's step: offsets are taken off, and bad reports left out."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.ensemble import anomalies
from jenjoi.linalg.krylov import ratio
from jenjoi.methods import forcing
from jenjoi.methods.kernel import State
from jenjoi.model.model import Model
from jenjoi.observations import Gridded, Interpolated, Observations, screening
from jenjoi.observations.sensors import Sensors

STATUSES = ("used", "doubted", "outlier", "outside the climate", "stuck")
REJECTED = STATUSES.index("outlier")  # This one and those after it.

_CLIMATE_LIMIT = 8.0  # Standard deviations, unless the archive itself came near that.
_GAUSSIAN_EXTREME = 7.0
_SAMPLES, _MOST_SAMPLED_VALUES = 256, 2**25
_EXACT = 1e-9
_SHOWER_LENIENCY = 100.0


class Record(NamedTuple):
    """What became of each observation, in the values' shape and units. `status` indexes `STATUSES`."""

    status: Array
    forecast: Array
    offset: Array | None


@dataclasses.dataclass(frozen=True)
class Quality:
    """Whether to `screen` the reports, and to estimate the stations' `offsets`."""

    screen: bool = False
    offsets: bool = False

    def sensors(self, model: Model, state: State, observations: Observations) -> Sensors:
        """The state's memory of the sensors, if it suits these observations, and else a fresh one."""
        if (
            isinstance(observations, Interpolated)
            and observations.stations is not None
            and state.sensors is not None
        ):
            return state.sensors
        cells = observations.arranged(model, observations.values).shape[1:]
        fresh = Sensors.fresh(0 if isinstance(observations, Interpolated) else cells)
        return state.sensors if state.sensors and state.sensors.offset.shape == fresh.offset.shape else fresh

    def samples(self, model: Model, observations: Observations) -> Array | None:
        """Draws of the forecast's error, from which the correlation between any two points is read."""
        if not isinstance(observations, Interpolated):
            return None
        count = max(16, min(_SAMPLES, _MOST_SAMPLED_VALUES // math.prod(model.forecast_error.shape)))
        return model.forecast_error.sample(jax.random.key(0), count)

    def applied(
        self, model: Model, state: State, sensors: Sensors, observations: Observations, samples: Array | None
    ) -> tuple[Observations, Sensors, Record]:
        """One window's observations as the method should see them."""
        likelihood = observations.likelihood(model, first_frame=state.frame)
        drive, mask = forcing.drive(model, likelihood), likelihood.mask
        ids = _ids(observations, sensors, mask.shape)
        offset, doubt = (
            sensors.read(x, ids) if self.offsets else jnp.float32(0)
            for x in (sensors.offset, sensors.offset_variance)
        )

        futures = drive.forecast(state.window[:, -model.past :])
        predicted = likelihood.predict(futures)
        ensemble = jnp.sum(anomalies(predicted) ** 2, axis=0) / max(len(predicted) - 1, 1)
        # A few members often understate a single variance, and seldom the mean of many.
        ensemble = 0.7 * ensemble + 0.4 * jnp.sum(ensemble) / jnp.maximum(mask.sum(), 1)
        innovation, noise = likelihood.target - offset - predicted.mean(axis=0), likelihood.variance + doubt

        extreme = jnp.float32(0) if model.extreme is None else model.extreme
        absurd = jnp.abs(likelihood.target) > jnp.maximum(_CLIMATE_LIMIT, 1.5 * extreme) + 5 * jnp.sqrt(noise)
        values, bounded = observations.arranged(model, observations.values), observations.on_a_bound(model)
        overshoot = jnp.abs(values - likelihood.in_units(likelihood.target))
        absurd |= bounded & (
            overshoot > 5 * observations.arranged(model, observations.std) + 0.1 * likelihood.unit
        )
        # A sensor may rest on a bound, and a mean over several frames is repeated in each.
        values = jnp.where(bounded, 0, values)
        spans = getattr(observations, "spans", None)
        counted = mask if spans is None else mask & (spans[..., 0] <= 1)
        values = values if spans is None else jnp.where(counted, values, jnp.nan)
        sensors, stuck = sensors.noting(ids, values)
        exact = likelihood.variance < _EXACT
        absurd, stuck = absurd & self.screen, stuck & ~exact & self.screen
        judged = mask & ~absurd & ~stuck
        # In a field with heavy tails of its own, a lone large value may well be real.
        leniency = jnp.maximum(extreme / _GAUSSIAN_EXTREME, 1) ** 2 * (
            1 if model.tolerance is None else model.tolerance
        )
        leniency *= _SHOWER_LENIENCY if model.is_heavy_tailed else 1
        leniency = jnp.where(exact | (not self.screen), 1e20, leniency)

        innovation = jnp.where(judged, innovation, 0)
        if samples is None:
            grid, variance = (
                model.grid if isinstance(observations, Gridded) else None,
                ensemble + drive.error.variance,
            )
            verdict = screening.by_forecast(
                innovation, variance + noise, judged, sensors.recent, leniency, grid
            )
        else:
            at_points = likelihood.linearised(samples[0] * 0).forward(samples)
            spread = jnp.sqrt(
                ensemble
                + jnp.mean(at_points**2, axis=0) * drive.error.variance / model.forecast_error.variance
            )
            verdict = screening.by_neighbours(
                innovation, spread, noise, at_points, judged, sensors.recent, leniency
            )
        sensors = sensors.replace(recent=verdict.recent)
        if self.offsets:
            sensors = sensors.learning(ids, verdict.gradient, verdict.precision)

        weight = jnp.where(mask, judged * verdict.weight, 1)
        status = jnp.select([~counted, stuck, absurd, weight == 0, weight < 1], [0, 4, 3, 2, 1], 0).astype(
            jnp.int8
        )
        shift, unit = likelihood.unit * offset, likelihood.unit

        def restored(x: Array) -> Array:
            return observations.restored(model, jnp.broadcast_to(x, mask.shape))

        # A doubted report gets the error at which it pulls the analysis only `weight` times as far.
        doubt += jnp.where(weight > 0, ratio(1 - weight, verdict.precision), 0)
        passed = observations.replace(
            _forecast=futures,
            values=jnp.where(restored(weight) > 0, observations.values - restored(shift), jnp.nan),
            std=jnp.where(
                restored(doubt) > 0,
                jnp.hypot(observations.std, restored(unit * jnp.sqrt(doubt))),
                observations.std,
            ),
        )
        forecast = jnp.where(counted, likelihood.in_units(predicted.mean(axis=0)), jnp.nan)
        return (
            passed,
            sensors,
            Record(restored(status), restored(forecast), restored(shift) if self.offsets else None),
        )


def _ids(observations: Observations, sensors: Sensors, shape: tuple[int, ...]) -> Array | None:
    """Each report's entry in `sensors`, for stations."""
    if not isinstance(observations, Interpolated):
        return None
    nobody = len(sensors.offset) - 1
    stations = observations.stations
    return jnp.full(shape, nobody) if stations is None else jnp.where(stations < 0, nobody, stations)
