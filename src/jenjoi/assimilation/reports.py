"""A result's context: its table of reports with their diagnostics, and its members at any point."""

import dataclasses
from typing import Any

import numpy as np

from jenjoi.cycle.quality import REJECTED, STATUSES
from jenjoi.cycle.result import Context, Result
from jenjoi.data.conventions.coordinates import labels_of
from jenjoi.data.source import Source
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds
from jenjoi.observations import Gridded, Interpolated, Observations
from jenjoi.runtime.compilations import quickly_compiled

_PLACES_AT_ONCE, _VALUES_AT_ONCE = 4096, 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class Listing(Context):
    """The context of a result for some `frames` of a `source`. `plain` is that result without labels.

    `before` holds the last means of earlier chunks, if the observations are means over intervals.
    """

    model: Model
    source: Source
    frames: slice
    observations: Observations
    plain: Result
    before: np.ndarray | None = None

    def __reduce__(self) -> Any:
        return Context, ()  # A source is made of closures, and a result must still pickle.

    def rejected(self) -> int:
        """The number of rejected reports. Each report within a superobservation counts."""
        if self.source.listing is None or self.plain._record is None or not self.plain.rejected:
            return int(self.plain.rejected)
        table = self.source.listing(self.frames)
        used = table[table["status"].isna()]
        return int(np.sum(np.asarray(self.plain._record.status)[used["frame"], used["slot"]] >= REJECTED))

    def reports(self) -> Any:
        import pandas as pd

        record, given = self.plain._record, self.observations
        index: tuple[np.ndarray, ...]
        if self.source.listing is not None:
            table = self.source.listing(self.frames)
            used, fates = table["status"].isna().to_numpy(), table.pop("status")
            index = (table.pop("frame").to_numpy()[used], table.pop("slot").to_numpy()[used])
        else:
            index = np.nonzero(~np.isnan(given.values))
            reported = {"value": np.asarray(given.values)[index], "std": np.asarray(given.std)[index]}
            table = pd.DataFrame(self._places(index) | reported)
            used, fates = np.ones(len(table), bool), pd.Series("", table.index)

        def column(values: Any) -> np.ndarray:
            found = np.full(len(table), np.nan)
            found[used] = np.nan if values is None else np.asarray(values)[index]
            return found

        status = np.array(fates, object)
        status[used] = np.array(STATUSES)[0 if record is None else np.asarray(record.status)[index]]
        analysis = column(self._analysed())
        status[used & np.isnan(analysis) & isinstance(given, Gridded)] = "dropped on land"
        forecast, offset = (column(record and getattr(record, name)) for name in ("forecast", "offset"))
        return table.assign(forecast=forecast, analysis=analysis, offset=np.nan_to_num(offset), status=status)

    def at(self, points: Any, interval: Any) -> Any:
        import xarray as xr

        from jenjoi.data.conventions.networks import point_labels
        from jenjoi.data.conventions.timeline import Timeline, frames_in
        from jenjoi.data.tables import placing
        from jenjoi.data.tables.columns import Reading
        from jenjoi.data.tables.placed import row_numbers
        from jenjoi.data.tables.reading import flattened
        from jenjoi.data.tables.standard_form import tidy_places

        if self.plain.ensemble is None:
            raise ValueError('the result kept no members; run it with keep="members"')
        model, labels = self.model, point_labels(self.model)
        table, first = tidy_places(model, flattened(points), Reading()), self.source.clock(self.frames.start)
        if first is None and labels.calendar is not None:
            raise ValueError(
                "the result has no times; filter a table or an xarray object, or start from dated frames"
            )
        line = Timeline.of(labels, self.frames.start if first is None else first)
        numbers = row_numbers(labels, table)
        frame = line.nearest(np.nan_to_num(numbers, nan=line.first))
        span = frames_in(labels, interval)
        during = (frame >= span - 1) & (frame < len(self.plain.mean)) & ~np.isnan(numbers)
        fields = self._flat(self.plain.ensemble)
        frames = np.where(during, frame - np.arange(span)[:, None], 0)
        coords, found = {name: ("point", table[name].to_numpy()) for name in table}, {}
        where = placing.cell_positions(model, table)
        for channel, name in enumerate(labels.variables):
            values = _at_points(model, fields, table, where, frames, channel)
            found[name] = xr.DataArray(np.where(during, values, np.nan), coords, ["member", "point"], name)
        return xr.Dataset(found) if len(found) > 1 else found[labels.variables[0]]

    def arrays(self) -> Result:
        return self.plain

    def labelled(self, states: Any) -> Any:
        return self.source.label(states, self.frames)

    def on_cells(self) -> np.ndarray:
        given, model = self.observations, self.model
        if not isinstance(given, Interpolated):
            return np.where(np.isnan(self.plain.mean), np.nan, given.values)
        found = np.full((len(given), model.sea.size), np.nan, np.float32)
        frame, slot = np.nonzero(~np.isnan(given.values) & (np.asarray(given.weights)[..., 0] == 1))
        found[frame, np.asarray(given.cells)[frame, slot, 0]] = np.asarray(given.values)[frame, slot]
        return np.asarray(model.domain.channels_last(found.reshape(-1, *model.domain.shape)))  # type: ignore[arg-type]

    def _flat(self, states: Any) -> np.ndarray:
        """`(..., *state)` in the order that stencils index, with zeros on land."""
        fields = np.nan_to_num(np.asarray(self.model.domain.channels_first(states)))
        return fields.reshape(*fields.shape[: -self.model.sea.ndim], -1)

    def _analysed(self) -> Any:
        """The analysis mean in observation space; None for observations through an operator."""
        given = self.observations
        if isinstance(given, Interpolated):
            span = 1 if given.spans is None else int(np.max(given.spans))
            means = self.plain.mean if self.before is None else np.concatenate([self.before, self.plain.mean])
            frames = np.maximum(np.arange(len(means))[-len(given) :] - np.arange(span)[:, None], 0)
            found = self._flat(means)[frames[..., None, None], given.cells]
            return np.sum(given.weights * found, axis=-1).mean(axis=0)
        return self.plain.mean if isinstance(given, Gridded) else None

    def _places(self, index: tuple[np.ndarray, ...]) -> dict[str, Any]:
        """The columns of time, position and variable, for the array observations at `index`."""
        labels, frame = labels_of(self.model), self.frames.start + index[0]
        if not isinstance(self.observations, Gridded):
            return {"frame": frame} | {f"index_{axis}": values for axis, values in enumerate(index[1:])}
        if self.model.domain.leading_channels:
            index = (index[0], *index[2:], index[1])
        mean = self.labelled(self.plain.mean)
        dated = self.source.labelled and labels.time in mean.coords
        places = {labels.time: mean[labels.time].values[index[0]] if dated else frame}
        named_sites = self.model.domain.sites and self.source.labelled
        for dim, values, at in zip(labels.dims, labels.coords, index[1:], strict=False):
            places[dim] = (mean[dim].values if named_sites else np.array(values))[at]
        return places | {"variable": np.array(labels.variables)[index[-1] * self.model.domain.has_channels]}


def _at_points(
    model: Model, fields: np.ndarray, table: Any, where: np.ndarray, frames: np.ndarray, channel: int
) -> np.ndarray:
    """Each member at each row's point, averaged over its `frames`: `(member, point)`. It works in batches."""
    from jenjoi.data.tables import placing

    covariates = [table[name].to_numpy(float) for name, *_ in model.domain.covariates if name in table]
    keys = np.nan_to_num(np.column_stack([where, *covariates]), nan=np.inf)
    _, firsts, place = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    found, random = np.empty((len(fields), len(table)), np.float32), np.random.default_rng(channel)
    for first in range(0, len(firsts), _PLACES_AT_ONCE):
        some = firsts[first : first + _PLACES_AT_ONCE]
        cells, weights, places = placing.stencils(model, table.iloc[some], where[some], channel)
        if places is not None:
            size = _unresolved_size(model, places, cells, weights)
            # One draw for each place, since the representativeness error mostly persists in time.
            draws = random.standard_normal((len(fields), len(some)))
        rows = np.flatnonzero(place // _PLACES_AT_ONCE == first // _PLACES_AT_ONCE)
        step = max(_VALUES_AT_ONCE // (len(fields) * len(frames) * cells.shape[1]), 1)
        for part in np.split(rows, range(step, len(rows), step)):
            own = place[part] - first
            values = np.sum(weights[own] * fields[:, frames[:, part, None], cells[own]], axis=-1).mean(axis=1)
            if places is not None:
                values = _within_bounds(model, _widened(values, size[own], draws[:, own]), channel)
            found[:, part] = np.where(weights[own].any(axis=1), values, np.nan)
    return found


def _unresolved_size(model: Model, places: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The standard deviation of the representativeness error: what the grid cannot resolve at `places`."""
    kernel = model.linear.parts
    assert kernel is not None
    unit = np.abs(np.sum(weights * np.ravel(model.domain.normalisation.unit)[cells], axis=-1))
    variance = quickly_compiled(type(kernel).unresolved)(kernel, places, cells, weights)
    return unit * np.sqrt(variance)


def _widened(members: np.ndarray, size: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """`members` plus noise of standard deviation `size`. The mean stays, and the variances add exactly."""
    mean, draws = members.mean(axis=0, dtype=float), draws - draws.mean(axis=0)
    anomalies = members - mean + size * draws / (draws.std(axis=0) + 1e-300)
    return mean + anomalies * np.hypot((members - mean).std(axis=0), size) / (anomalies.std(axis=0) + 1e-100)


def _within_bounds(model: Model, values: np.ndarray, channel: int) -> np.ndarray:
    if not isinstance(model.domain.warp, Bounds):
        return values
    lower, upper = (float(end.ravel()[channel]) for end in (model.domain.warp.lower, model.domain.warp.upper))
    return np.clip(values, lower, upper)
