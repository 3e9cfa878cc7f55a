"""The kinds of observation, and how each becomes a likelihood."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.interpreters import partial_eval

from jenjoi.gaussian.base import Reports, Tangent
from jenjoi.model.model import Model
from jenjoi.observations.likelihood import Likelihood
from jenjoi.runtime import splitting

# Errors are floored here, relative to the model's scale, so that std = 0 is allowed.
SMALLEST_STD = 1e-5
FEWEST_SLOTS = 64


class Observations(struct.PyTreeNode):
    """`values` and the standard deviation `std` of their errors, both `(time, ...)`.

    `auxiliary` is what `jenjoi.filter` makes of its argument of that name, `(time, field, *space)`.
    With a `log_density`, a function of the values and of their predictions, `std` plays no part.
    """

    values: Any
    std: Any
    auxiliary: Any = struct.field(default=None, kw_only=True)
    log_density: Callable[[Array, Array], Array] | None = struct.field(
        pytree_node=False, default=None, kw_only=True
    )
    _forecast: Any = struct.field(default=None, kw_only=True, repr=False)
    # From `cycle.densities.matched`: the original observations, and a mask of where the match is exact.
    _matched: Any = struct.field(default=None, kw_only=True, repr=False)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, frames: slice) -> Self:
        return jax.tree.map(lambda x: x[frames], self)

    def padded(self, frames: int) -> Self:
        """These observations, followed by `frames` frames in which nothing is observed."""
        longer = jax.tree.map(lambda x: jnp.pad(x, [(0, frames)] + [(0, 0)] * (x.ndim - 1), "edge"), self)
        return longer.replace(values=longer.values.at[len(self) :].set(jnp.nan))

    def followed_by(self, later: "Observations") -> Self | None:
        """Both records as one, or None if they are of different kinds."""
        same = len({jax.tree.structure(self), jax.tree.structure(later)}) == 1
        if not same or self.values.shape[1:] != later.values.shape[1:]:
            return None
        return jax.tree.map(lambda x, y: jnp.concatenate([x, y]), self, later)

    def likelihood(self, model: Model, *, first_frame: Array | int = 0) -> Likelihood:
        """The normalised `Likelihood`, in which floors and thresholds mean the same in any units."""
        predict, centre, unit = self._normalised(model)
        values, std = self.arranged(model, self.values), self.arranged(model, self.std)
        # An infinite error says nothing, and neither does a report whose unit is zero: it is on land.
        mask = ~jnp.isnan(values) & jnp.isfinite(std) & (unit > 0)
        # NaN must not reach any arithmetic, even where it is discarded, or it would reach the derivatives.
        values, std, unit = jnp.where(mask, values, 0), jnp.where(mask, std, 1), jnp.where(mask, unit, 1)
        located = not isinstance(self, Indirect)
        warp, slope = model.domain.warp if located else None, jnp.float32(1)
        if warp is not None:
            # Warp the reports, so that the operator is linear, and scale their errors by the warp's slope.
            reach = jnp.maximum(std, 1e-3 * (jnp.abs(values) + unit))
            middle = self.by_channel(model, warp.allowed, values)
            low, high = (self.by_channel(model, warp.allowed, middle + step) for step in (-reach, reach))
            rise = self.by_channel(model, warp.forward, high) - self.by_channel(model, warp.forward, low)
            slope = jnp.where(mask, high - low, 1) / jnp.where(mask, rise, 1)
            values = self.by_channel(model, warp.forward, values)

        def in_units(y: Array) -> Array:
            warped = centre + unit * y
            return warped if warp is None else self.by_channel(model, warp.inverse, warped)

        given = self if self._matched is None else self._matched[0]
        is_gaussian = self.log_density is None if self._matched is None else self._matched[1].all()

        def densities(predicted: Array) -> Array:
            assert given.log_density is not None
            found = given.log_density(
                jnp.nan_to_num(given.values, nan=1), self.restored(model, in_units(predicted))
            )
            return jnp.nan_to_num(self.arranged(model, found), nan=-1e30, neginf=-1e30).astype(jnp.float32)

        variance = jnp.clip(std / (slope * unit), SMALLEST_STD, 1e15) ** 2 + self._unresolved(model)
        return Likelihood(
            predict=lambda windows: jnp.where(mask, predict(model.sea * windows[:, -len(self) :]) / unit, 0),
            target=jnp.where(mask, (values - centre) / unit, 0).astype(jnp.float32),
            variance=jnp.where(mask, variance, 1).astype(jnp.float32),
            mask=mask,
            standard_noise=lambda key, count: self._noise(model, key, (count, *mask.shape)),
            located=located,
            frames=first_frame + jnp.arange(len(self), dtype=jnp.int32),
            linear=located,
            auxiliary=self.auxiliary,
            in_units=in_units,
            unit=slope * unit,
            log_density=self.log_density and (lambda predicted: jnp.sum(densities(predicted), where=mask)),
            _forecast=self._forecast,
            _is_gaussian=lambda: self._is_linear(model) and is_gaussian,
            _densities=given.log_density and densities,
        )

    def _is_linear(self, model: Model) -> bool:
        """Whether the observation operator is linear in the state."""
        return True

    def _linear(self, model: Model, likelihood: Likelihood, around: Any = None) -> tuple[Reports, Tangent]:
        """The `likelihood` as `Reports`, `(time, report)`, and for an operator its tangent at `around`."""
        values = jnp.where(likelihood.mask, likelihood.target, jnp.nan).reshape(len(self), -1)
        return Reports.of_cells(values, likelihood.variance.reshape(values.shape)), None

    def _by_cell(self, model: Model) -> Array:
        """Σ w y and Σ w in each nearest cell, `(time, 2, channel, *space)`, with w = 1 / (1 + variance)."""
        reports = self._linear(model, self.likelihood(model))[0]
        heaviest = reports.weights.argmax(axis=-1)[..., None]
        nearest = jnp.take_along_axis(reports.cells, heaviest, axis=-1)[..., 0]
        weight = reports.mask / (1 + reports.variance)
        zeros = jnp.zeros((len(self), model.sea.size), jnp.float32)
        frame = jnp.arange(len(self))[:, None]
        sums = [zeros.at[frame, nearest].add(x) for x in (weight * reports.values, weight)]
        return jnp.stack(sums, axis=1).reshape(len(self), 2, *model.domain.shape)

    def by_channel(self, model: Model, function: Callable[[Array], Array], array: Array) -> Array:
        """Apply a per-channel `function`, which takes `(..., channel, *space)`, to an `arranged` array."""
        return function(array)

    def on_a_bound(self, model: Model) -> Array:
        """Which values lie on or beyond a bound of their variable, `arranged`."""
        values = self.arranged(model, self.values)
        if model.domain.warp is None or isinstance(self, Indirect):
            return jnp.zeros(values.shape, bool)
        lower, upper = (
            self.by_channel(model, model.domain.warp.allowed, values + end) for end in (-jnp.inf, jnp.inf)
        )
        return (values <= lower) | (values >= upper)

    def _unresolved(self, model: Model) -> Array | float:
        """The variance of the representation error, in normalised units."""
        return 0.0

    def _noise(self, model: Model, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape, jnp.float32)

    def arranged(self, model: Model, array: Array) -> Array:
        """An array like `values`, laid out as the likelihood's are."""
        return jnp.broadcast_to(array, self.values.shape)

    def restored(self, model: Model, array: Array) -> Array:
        """The inverse of `arranged`."""
        return array

    def _normalised(self, model: Model) -> tuple[Callable[[Array], Array], Array, Array]:
        """A map from future fields to h(state) − centre, the centre, and the typical size of that."""
        raise NotImplementedError


class Gridded(Observations):
    """Cells of the model's own grid: `values` and `std` are `(time, *state)`."""

    def arranged(self, model: Model, array: Array) -> Array:
        return model.domain.channels_first(super().arranged(model, array))

    def restored(self, model: Model, array: Array) -> Array:
        return model.domain.channels_last(array)

    def _normalised(self, model: Model) -> tuple[Callable[[Array], Array], Array, Array]:
        return lambda fields: model.domain.scale * fields, model.domain.mean, model.sea * model.domain.scale


class Interpolated(Observations):
    """Weighted sums of a few cells, as a table's points become: `values` and `std` are `(time, slot)`.

    `cells`, indices into the flattened `(channel, *space)`, and `weights` are `(time, slot, corner)`.
    `stations`, `(time, slot)`, numbers the station of each report, or is −1.

    A mean over several frames is repeated in each of them. `spans`, `(time, slot, 2)`, then counts the
    frames of its interval that are left, this one included, and all of them.

    For a model with `parts`, `places` has each report's position and covariates, as `Matern.places` does.
    Where `screened` is False, a report is exempt from quality control.
    """

    cells: Array
    weights: Array
    stations: Any = struct.field(default=None, kw_only=True)
    spans: Any = struct.field(default=None, kw_only=True)
    places: Any = struct.field(default=None, kw_only=True)
    screened: Any = struct.field(default=None, kw_only=True)

    def _linear(self, model: Model, likelihood: Likelihood, around: Any = None) -> tuple[Reports, Tangent]:
        shares = self.weights * model.domain.scale.ravel()[self.cells]
        weights = shares / jnp.where(likelihood.mask, shares.sum(axis=-1), 1)[..., None]
        between = jnp.where(likelihood.mask, self._between_cells(model), 0)
        parts = (likelihood.target, likelihood.variance, likelihood.mask, jnp.asarray(self.cells), weights)
        return Reports(*parts, self.places, between), None

    def _between_cells(self, model: Model) -> Array | float:
        """The variance of the field at a report's place minus its interpolation from the cells."""
        if self.places is None or model.linear.parts is None:
            return 0.0
        return model.linear.parts.unresolved(self.places, self.cells, self.weights)

    def followed_by(self, later: Observations) -> Self | None:
        if not isinstance(later, Interpolated):
            return None
        if self.stations is None and later.stations is not None:  # Saved in format 1.
            return self.replace(stations=jnp.full(self.values.shape, -1, jnp.int32)).followed_by(later)
        return Observations.followed_by(*with_equal_slots([self, later]))

    def by_channel(self, model: Model, function: Callable[[Array], Array], array: Array) -> Array:
        channels, own = len(model.domain.mean), self.cells[..., :1] // model.domain.mean[0].size
        each = jnp.repeat(array[..., None], channels, axis=-1)
        found = function(each.reshape(*each.shape, *[1] * len(model.space))).reshape(each.shape)
        return jnp.take_along_axis(found, own, axis=-1)[..., 0]

    def _unresolved(self, model: Model) -> Array | float:
        """`_between_cells`, plus a random walk's variance about the mean of the frames that are left."""
        if self.spans is None:
            return self._between_cells(model)
        left = jnp.maximum(self.spans[..., 0], 1).astype(jnp.float32)
        step = jnp.minimum(model.process.surrogate.residual.variance / model.future, 1)
        wandering = step * (left - 1) * (2 * left - 1) / (6 * left)
        found = wandering / (1 + wandering)
        # A mean that lies on a bound holds every frame there.
        return found * ~self.on_a_bound(model) + self._between_cells(model)

    def _noise(self, model: Model, key: Array, shape: tuple[int, ...]) -> Array:
        # A report on a cell gets the draw that `Gridded` has there, and empty slots shift no draws.
        count, frames, slots = shape
        on_cells = jax.random.normal(key, (count, frames, *model.domain.shape), jnp.float32)
        between = jax.random.normal(jax.random.fold_in(key, 1), (slots, count, frames), jnp.float32)
        on_cells = _at(model, on_cells, jnp.arange(frames)[:, None], self.cells[..., 0])
        return jnp.where(self.weights[..., 0] == 1, on_cells, jnp.moveaxis(between, 0, -1))

    def _widened(self, slots: int) -> Self:
        """The same reports, with empty slots added up to that many in each frame."""
        used = self.values.shape[1]
        wider = jax.tree.map(
            lambda x: jnp.pad(x, [(0, 0), (0, slots - used)] + [(0, 0)] * (x.ndim - 2)),
            self.replace(auxiliary=None),
        )
        return wider.replace(values=wider.values.at[:, used:].set(jnp.nan), auxiliary=self.auxiliary)

    def _normalised(self, model: Model) -> tuple[Callable[[Array], Array], Array, Array]:
        frame, cells = jnp.arange(len(self))[:, None, None], jnp.unravel_index(self.cells, model.domain.shape)

        def predict(fields: Array) -> Array:
            return jnp.sum(self.weights * _at(model, model.domain.scale * fields, frame, self.cells), axis=-1)

        centre, unit = (jnp.sum(self.weights * x[cells], -1) for x in (model.domain.mean, model.domain.scale))
        return predict, centre, unit


def with_equal_slots(records: Sequence[Observations]) -> list[Any]:
    """`records`, with those of tables padded to the slots of the widest, so that they can be joined."""
    slots = max((record.values.shape[1] for record in records if isinstance(record, Interpolated)), default=0)
    return [record._widened(slots) if isinstance(record, Interpolated) else record for record in records]


def slots_for(count: int) -> int:
    """Room for `count` reports or stations. It grows by factors of 4, so a new count seldom recompiles."""
    slots = FEWEST_SLOTS
    while slots < count:
        slots *= 4
    return slots


def _at(model: Model, fields: Array, frames: Array, cells: Array) -> Array:
    """`(member, frame, channel, *space)` at flat `cells`. Flattening would gather fields that are split."""
    fields = splitting.held(fields, len(model.space))
    return fields[:, frames, *jnp.unravel_index(cells, model.domain.shape)]


class Indirect(Observations):
    """Values of `operator(state)`, or of `operator(state, arguments[t])`, as `jenjoi.filter` builds them.

    The operator is any differentiable JAX function of one frame in the user's units. It finds zeros on land.
    """

    arguments: Any
    operator: Callable[..., Array] = struct.field(pytree_node=False)

    def _linear(self, model: Model, likelihood: Likelihood, around: Any = None) -> tuple[Reports, Tangent]:
        forward = likelihood.linearised(around).forward
        target = likelihood.misfits(around[None]) + forward(around[None])
        reports = super()._linear(model, dataclasses.replace(likelihood, target=target[0]))[0]
        return reports, lambda fields: forward(fields.reshape(-1, *around.shape)).reshape(len(fields), -1)

    def _is_linear(self, model: Model) -> bool:
        """Whether the operator is linear, as it is if its derivative's jaxpr never reads the state."""

        def tangent(state: Array, change: Array, *extra: Any) -> Array:
            return jax.jvp(lambda x: self.operator(x, *extra).astype(jnp.float32), (state,), (change,))[1]

        state, *extra = self._example(model.domain.state_shape)
        program = jax.make_jaxpr(tangent)(state, state, *extra)
        reads_state, reads_change, *_ = partial_eval.dce_jaxpr(program.jaxpr, [True])[1]
        return reads_change and not reads_state

    def output_shape(self, model: Model) -> tuple[int, ...]:
        """The shape of the operator's value for one frame."""
        return jax.eval_shape(self.operator, *self._example(model.domain.state_shape)).shape

    def _example(self, state_shape: tuple[int, ...]) -> tuple[Any, ...]:
        """What to trace the operator with: an abstract state, and any `arguments` of the first frame."""
        state = jax.ShapeDtypeStruct(state_shape, jnp.float32)
        return (state,) if self.arguments is None else (state, jax.tree.map(lambda x: x[0], self.arguments))

    def _normalised(self, model: Model) -> tuple[Callable[[Array], Array], Array, Array]:
        extra = () if self.arguments is None else (self.arguments,)

        def observe(fields: Array) -> Array:
            states, each_frame = model.to_states(fields, land=0.0), jax.vmap(self.operator)
            return jax.vmap(lambda member: each_frame(member, *extra))(states).astype(jnp.float32)

        # Only the model's climate can say what size of value is ordinary for an unknown operator.
        window = model.process.surrogate.window
        states = window.sample(jax.random.key(0), 16)[:, -1:]
        climate = observe(jnp.broadcast_to(states, (16, len(self), *window.shape[1:])))
        climate = jnp.where(jnp.isfinite(climate), climate, jnp.nan)
        centre = jnp.nan_to_num(jnp.nanmean(climate, axis=0))
        unit = jnp.nan_to_num(jnp.nanstd(climate, axis=0))
        return lambda fields: observe(fields) - centre, centre, jnp.where(unit > 0, unit, self.std)
