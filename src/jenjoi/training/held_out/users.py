"""The user's own problems as cases. They go through `jenjoi.filter`, with all that it does by default."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jenjoi.assimilation.api import filter, filter_many, key_of_each
from jenjoi.assimilation.health import DivergenceError
from jenjoi.data.source import broadcast_std
from jenjoi.methods import Method
from jenjoi.methods.transform.tuning import CALIBRATED_MEMBERS
from jenjoi.model.model import Model
from jenjoi.observations import Gridded
from jenjoi.runtime.arrays import as_floats, is_labelled
from jenjoi.training.held_out.cases import scored_against
from jenjoi.training.held_out.scores import Scores, terms
from jenjoi.training.held_out.twins import WINDOWS_TO_FORGET, initial_ensemble

_FOLDS = 3
_DIVERGED = 10.0  # The error of a run that diverged, in climatological deviations: worse than any lost one.


@dataclasses.dataclass(frozen=True)
class Truths:
    """True trajectories and observations, `(trajectory, time, ...)`.

    Each trajectory is run from near its first frames. A filter that only just holds the truth does best
    there, but would never find it, so the first is also run from a cold start, if half of it is long
    enough to forget that start. The other half is scored.
    """

    options: dict[str, Any]  # For `filter_many`.
    truths: np.ndarray
    observations: list[Any]  # Arrays, or DataArrays if their times matter.
    std: Any
    auxiliary: Any

    @classmethod
    def of(
        cls, model: Model, truths: Any, observations: Any, std: Any, auxiliary: Any, **options: Any
    ) -> "Truths":
        truths, values = as_floats(truths, "truths"), as_floats(observations, "observations")
        shared = 2 if options["operator"] else None
        matching = truths.shape[:shared] == values.shape[:shared]
        if not matching or truths.shape[2:] != model.domain.state_shape:
            raise ValueError(
                f"truths have shape {truths.shape} and observations {values.shape}; expected "
                f"(trajectory, time, *{model.domain.state_shape}) for both, unless there is an operator"
            )
        if truths.shape[1] <= model.past:
            raise ValueError(
                f"truths have {truths.shape[1]} frames; expected more than the {model.past} initial"
            )
        options["key"] = key_of_each(options["key"], len(truths))
        if _has_seasons(model):
            dated = all(_is_dated(model, each) for each in observations)
            if dated and not np.ndim(std) and not options["operator"]:
                return cls(options, truths, list(observations), std, auxiliary)
            warnings.warn(
                "the model's seasons are left out of the calibration; they need one variable, a DataArray "
                "with times for each trajectory of observations, a scalar std, and no operator",
                stacklevel=4,
            )
        return cls(options, truths, list(values), broadcast_std(std, values.shape), auxiliary)

    def halves(self, model: Model) -> tuple["Truths", "Truths"]:
        """The earlier and the later half of each trajectory. Both have one length, to compile once."""
        frames = self.truths.shape[1]
        length = (frames + model.past) // 2
        if length <= model.past:
            raise ValueError(
                f"truths have {frames} frames; expected {model.past + 2}, to tune and to choose on"
            )
        return self._cut(frames=slice(length)), self._cut(frames=slice(frames - length, frames))

    def scores(self, model: Model, method: Method) -> Scores:
        scored = self._cut(frames=slice(model.past, None))
        count, frames = scored.truths.shape[:2]
        starts = [_initial_states(model, truth[: model.past], run) for run, truth in enumerate(self.truths)]
        can_forget = frames // 2 >= WINDOWS_TO_FORGET * model.future

        def sums() -> list[Any]:
            warm = scored._sums(model, method, starts)
            return [*warm, scored._from_a_cold_start(model, method, warm[0])] if can_forget else warm

        return _scores(sums, count + can_forget, frames, len(model.sea))

    def _cut(self, runs: slice = slice(None), frames: slice = slice(None)) -> "Truths":
        return Truths(
            self.options | {"key": self.options["key"][runs]},
            self.truths[runs, frames],
            [each[frames] for each in self.observations[runs]],
            self.std[runs, frames] if np.ndim(self.std) else self.std,
            None if self.auxiliary is None else [each[frames] for each in self.auxiliary[runs]],
        )

    def _sums(self, model: Model, method: Method, starts: list[np.ndarray] | None) -> list[np.ndarray]:
        results = filter_many(
            model,
            self.observations,
            self.std,
            starts,
            method=method,
            auxiliary=self.auxiliary,
            **self.options,
        )
        bare = model._for_jit()
        return [
            np.asarray(_against(bare, np.asarray(result.ensemble), truth))
            for result, truth in zip(results, self.truths, strict=True)
        ]

    def _from_a_cold_start(self, model: Model, method: Method, warm: np.ndarray) -> np.ndarray:
        """The sums of the first trajectory's later half, in the layout of its `warm` ones."""
        try:
            found = Scores(*self._cut(runs=slice(1))._sums(model, method, None)[0])
        except DivergenceError:  # A finite score, so that the other runs can still rank the settings.
            found = Scores(*warm)
            found = found._replace(crps=_DIVERGED * found.count, squares=_DIVERGED**2 * found.count)
        # A lost filter's spread would hide any mismatch in the other runs.
        found = found._replace(variance=np.nan * found.variance)
        frames = np.arange(len(found.count))[:, None]
        return np.stack(found) * (frames >= len(frames) // 2)


def _is_dated(model: Model, trajectory: Any) -> bool:
    """Whether `trajectory` is a DataArray of one variable, `(time, *space)`, with the model's time labels."""
    labels = model.domain.labels
    if labels is None or not is_labelled(trajectory) or trajectory.ndim != 1 + len(model.space):
        return False
    return trajectory.dims[0] == labels.time and labels.time in trajectory.coords


def _has_seasons(model: Model) -> bool:
    gaussian = model.linear.gaussian
    return bool(model.process.cycles or (gaussian is not None and gaussian.trend.has_seasons))


def _scores(run: Callable[[], list[Any]], runs: int, frames: int, channels: int) -> Scores:
    """The scores of the sums that `run` gives. If the filter diverges they are NaN, and of that shape."""
    with warnings.catch_warnings(action="ignore"):  # Some of the settings that are tried will diverge.
        try:
            sums = run()
        except DivergenceError:
            sums = [np.full((len(Scores._fields), frames, channels), np.nan)] * runs
    return Scores.of_runs(sums, runs)


def _initial_states(model: Model, frames: np.ndarray, seed: int) -> np.ndarray:
    """An initial ensemble around the true `frames`, `(member, *frames.shape)`."""
    windows = model.process.surrogate.window.sample(jax.random.key(seed), CALIBRATED_MEMBERS + 1)
    members = initial_ensemble(model.to_fields(jnp.asarray(frames)), windows[:, : model.past])
    return np.asarray(model.to_states(members))


@jax.jit
def _against(model: Model, ensemble: jax.Array, truth: jax.Array) -> jax.Array:
    return scored_against(model, model.to_fields(ensemble), Gridded(truth, 0.0), exact=True)


@dataclasses.dataclass(frozen=True)
class WithheldStations:
    """A table's `reports`, each predicted with its station withheld. Only the `scored` ones count."""

    options: dict[str, Any]  # For `filter`.
    reports: Any
    scored: np.ndarray

    @classmethod
    def of(cls, model: Model, table: Any, std: Any, **options: Any) -> "WithheldStations":
        from jenjoi.data.conventions.networks import point_labels
        from jenjoi.verification.folds import folded, is_trusted

        reports = folded(model, filter(model, table, std, **options), _FOLDS)
        reports = reports.sort_values(point_labels(model).time, kind="stable")  # Scores go by blocks of time.
        return cls(options, reports, is_trusted(reports))

    def halves(self, model: Model) -> tuple["WithheldStations", "WithheldStations"]:
        """The earlier and the later half of the reports that are scored."""
        early = np.cumsum(self.scored) <= self.scored.sum() / 2
        earlier = dataclasses.replace(self, scored=self.scored & early)
        return earlier, dataclasses.replace(self, scored=self.scored & ~early)

    def scores(self, model: Model, method: Method) -> Scores:
        return _scores(lambda: self._sums(model, method), 1, int(self.scored.sum()), 1)

    def _sums(self, model: Model, method: Method) -> list[Any]:
        from jenjoi.verification.folds import withheld_members

        members = withheld_members(model, self.reports, method=method, **self.options)
        values, std = (self.reports[name].to_numpy() for name in ("value", "std"))
        # Errors are divided by each variable's standard deviation, so that different units count alike.
        unit = self.reports.groupby("variable", observed=True)["value"].transform("std").to_numpy() + 1e-30
        errors = jnp.asarray((members - values) / unit)
        found = terms(errors, 0 * errors[0], jnp.asarray((std / unit) ** 2), errors.mean(axis=0) * unit)
        return [np.asarray(found)[:, self.scored, None]]
