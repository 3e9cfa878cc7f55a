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
from jenjoi.runtime.arrays import as_floats
from jenjoi.training.held_out.cases import scored_against
from jenjoi.training.held_out.scores import Scores, terms
from jenjoi.training.held_out.twins import initial_ensemble

_FOLDS = 3


@dataclasses.dataclass(frozen=True)
class Truths:
    """True trajectories and observations, `(trajectory, time, ...)`.

    Each trajectory is run from near its first frames. A filter that only just holds the truth does best
    there, but would never find it, so the first is also run from a cold start, and scored on its later half.
    """

    options: dict[str, Any]  # For `filter_many`.
    truths: np.ndarray
    observations: np.ndarray
    std: np.ndarray
    auxiliary: Any

    @classmethod
    def of(
        cls, model: Model, truths: Any, observations: Any, std: Any, auxiliary: Any, **options: Any
    ) -> "Truths":
        truths, observations = as_floats(truths, "truths"), as_floats(observations, "observations")
        shared = 2 if options["operator"] else None
        matching = truths.shape[:shared] == observations.shape[:shared]
        if not matching or truths.shape[2:] != model.domain.state_shape:
            raise ValueError(
                f"truths have shape {truths.shape} and observations {observations.shape}; expected "
                f"(trajectory, time, *{model.domain.state_shape}) for both, unless there is an operator"
            )
        if truths.shape[1] <= model.past:
            raise ValueError(
                f"truths have {truths.shape[1]} frames; expected more than the {model.past} initial"
            )
        options["key"] = key_of_each(options["key"], len(truths))
        return cls(options, truths, observations, broadcast_std(std, observations.shape), auxiliary)

    def halves(self, model: Model) -> tuple["Truths", "Truths"]:
        """The earlier and the later half of each trajectory. Both have one length, to compile once."""
        frames = self.truths.shape[1]
        length = (frames + model.past) // 2
        if length <= model.past:
            raise ValueError(
                f"truths have {frames} frames; expected {model.past + 2}, to tune and to choose on"
            )

        def cut(part: slice) -> Truths:
            auxiliary = None if self.auxiliary is None else [each[part] for each in self.auxiliary]
            truths, observations, std = (x[:, part] for x in (self.truths, self.observations, self.std))
            return Truths(self.options, truths, observations, std, auxiliary)

        return cut(slice(length)), cut(slice(frames - length, frames))

    def scores(self, model: Model, method: Method) -> Scores:
        count, frames = len(self.truths), self.truths.shape[1] - model.past
        return _scores(lambda: self._sums(model, method), count + 1, frames, len(model.sea))

    def _sums(self, model: Model, method: Method) -> list[Any]:
        bare, truths = model._for_jit(), self.truths[:, model.past :]
        starts = [_initial_states(model, truth[: model.past], run) for run, truth in enumerate(self.truths)]
        warm = self._ensembles(model, method, starts)
        try:
            (cold,) = self._ensembles(model, method, [None])
        except DivergenceError:  # Scored as the climate, so that the other runs can still rank the settings.
            cold = np.broadcast_to(model.to_states(_climate(model, 0)[1:, :1]), warm[0].shape)
        is_later = np.arange(truths.shape[1])[:, None] >= truths.shape[1] // 2
        sums = [_against(bare, ensemble, truth) for ensemble, truth in zip(warm, truths, strict=True)]
        return [*sums, is_later * np.asarray(_against(bare, cold, truths[0]))]

    def _ensembles(self, model: Model, method: Method, starts: list[Any]) -> list[np.ndarray]:
        """The analyses of the first trajectories, one for each of the `starts`."""
        runs, later = slice(len(starts)), slice(model.past, None)
        results = filter_many(
            model,
            self.observations[runs, later],
            self.std[runs, later],
            starts,
            method=method,
            auxiliary=None if self.auxiliary is None else [each[later] for each in self.auxiliary[runs]],
            **self.options | {"key": self.options["key"][runs]},
        )
        return [np.asarray(result.ensemble) for result in results]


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
    members = initial_ensemble(model.to_fields(jnp.asarray(frames)), _climate(model, seed)[:, : model.past])
    return np.asarray(model.to_states(members))


def _climate(model: Model, seed: int) -> jax.Array:
    """Windows drawn from the climate, as fields: one more than there are members."""
    return model.process.surrogate.window.sample(jax.random.key(seed), CALIBRATED_MEMBERS + 1)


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
