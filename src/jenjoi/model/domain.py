"""A model's domain: its geometry, its mask, its normalisation and its labels."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.gaussian.moments import Layout
from jenjoi.grid import Grid, Sites, Surface
from jenjoi.model.labels import Labels
from jenjoi.model.normalisation import Bounds, Normalisation, Warp, WarpedNormalisation


class Domain(struct.PyTreeNode):
    """The cells and the variables, and the map between the user's states and the model's fields.

    Attributes:
        mean, scale: The normalisation, field = (state − mean) / scale, `(channel, *space)`.
        sea: False where the data never has a value, `(channel, *space)`.
        state_shape: The shape of one frame as the user sees it.
        periodic: Which space axes wrap.
        homogeneous: Whether the statistics are the same everywhere, so that the network gets no position.
        period: If homogeneous only up to whole periods, their length in cells along each space axis.
        warp: The variables' bounds, and a change of variable that comes before `mean` and `scale`; or None.
        extreme: The largest absolute value of a normalised field in the archive, if known.
        auxiliary: Fixed auxiliary fields, normalised, `(field, *space)`, which are inputs of the network.
        covariates: The name, the mean and the scale of each fixed auxiliary field that has a name. A table's
            column of that name is the field's value at its stations.
        shifts: For a region whose longitudes wrap inside the user's arrays, the cell of a state at which
            fields begin, along each space axis. Neighbours on the Earth are then neighbours in a field.
        surface: Where the cells lie on the Earth, if the archive's coordinates said so.
        sites: Where the cells lie, if they form no grid.
        leading_channels: Whether a state is `(channel, *space)`, and not `(*space, channel)`.
        labels: Names, coordinates and units, if the model was trained on an xarray object.
        stations: The names of the stations whose reports the model was trained on.
    """

    mean: Array
    scale: Array
    sea: Array
    state_shape: tuple[int, ...] = struct.field(pytree_node=False)
    periodic: tuple[bool, ...] = struct.field(pytree_node=False)
    homogeneous: bool = struct.field(pytree_node=False)
    period: tuple[int, ...] | None = struct.field(pytree_node=False, default=None)
    warp: Warp | None = None
    extreme: Array | None = None
    auxiliary: Array | None = None
    covariates: tuple[tuple[str, float, float], ...] = struct.field(pytree_node=False, default=())
    shifts: tuple[int, ...] | None = struct.field(pytree_node=False, default=None)
    surface: Surface | None = struct.field(pytree_node=False, default=None)
    sites: Sites | None = struct.field(pytree_node=False, default=None)
    leading_channels: bool = struct.field(pytree_node=False, default=False)
    labels: Labels | None = struct.field(pytree_node=False, default=None)
    stations: tuple[str, ...] = struct.field(pytree_node=False, default=())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field, `(channel, *space)`."""
        return self.mean.shape

    @property
    def space(self) -> tuple[int, ...]:
        """The number of cells along each space axis."""
        return self.state_shape[1:] if self.leading_channels else self.state_shape[: len(self.periodic)]

    @property
    def grid(self) -> Grid:
        """Distances, localisation, the spectral basis, interpolation stencils and area weights."""
        return self.sites or self.surface or Grid(self.space, self.periodic)

    @property
    def layout(self) -> Layout:
        """The mask, the cells' positions and the frames per day, as a Gaussian model's fit takes them."""
        day = self.labels.frames_in_a_day if self.labels else 0
        return Layout(np.asarray(self.sea), self.grid.places(), None if self.sites else self.periodic, day)

    @property
    def alike_along(self) -> tuple[int, ...]:
        """The periodic axes along which the statistics are invariant under translation."""
        if self.homogeneous:
            return tuple(axis for axis, wraps in enumerate(self.periodic) if wraps)
        return (self.surface.east,) if self.surface is not None and self.surface.zonal else ()

    @property
    def normalisation(self) -> Normalisation:
        """The map between the user's units and fields."""
        if self.warp is None:
            return Normalisation(self.mean, self.scale)
        return WarpedNormalisation(self.mean, self.scale, self.warp)

    @property
    def has_channels(self) -> bool:
        """Whether a state has a channel axis."""
        return len(self.state_shape) > len(self.periodic)

    @property
    def floor(self) -> Array:
        """Each variable's lower bound as a field; far below everything, if it has none."""
        return self.normalisation.to_fields(self.normalisation.to_values(jnp.full_like(self.mean, -1e3)))

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether a variable is modelled through an anamorphosis, as rain is through its logarithm."""
        return isinstance(self.warp, Bounds) and bool(self.warp.curved)

    def channels_first(self, states: Array) -> Array:
        """`(..., *state)` to `(..., channel, *space)`, with the values unchanged."""
        axis = -len(self.periodic) - 1
        own = axis if self.leading_channels else -1
        fields = jnp.moveaxis(states, own, axis) if self.has_channels else jnp.expand_dims(states, axis)
        return jnp.roll(fields, np.negative(self.shifts), range(axis + 1, 0)) if self.shifts else fields

    def channels_last(self, fields: Array) -> Array:
        """The inverse of `channels_first`: `(..., channel, *space)` to the user's `(..., *state)`."""
        axis = -len(self.periodic) - 1
        fields = jnp.roll(fields, self.shifts, range(axis + 1, 0)) if self.shifts else fields
        own = axis if self.leading_channels else -1
        return jnp.moveaxis(fields, axis, own) if self.has_channels else jnp.squeeze(fields, axis)

    def laid_out(self, leading_channels: bool) -> "Domain":
        """The same domain, for states whose channels come first or last."""
        if leading_channels == self.leading_channels:
            return self
        channels = (len(self.mean),)
        shape = channels + self.space if leading_channels else self.space + channels
        return self.replace(state_shape=shape, leading_channels=leading_channels)

    def to_fields(self, states: Array) -> Array:
        """Normalise the user's `(..., *state)` to fields `(..., channel, *space)`, with zeros on land."""
        return jnp.where(self.sea, self.normalisation.to_fields(self.channels_first(states)), 0)

    def to_states(self, fields: Array, land: float = np.nan) -> Array:
        """Return to the user's units and layout, with `land` off the mask."""
        return self.channels_last(jnp.where(self.sea, self.normalisation.to_values(fields), land))

    def place_features(self) -> Array:
        """The network's static inputs, `(feature, *space)`: position, climatology and auxiliary fields."""
        given = [] if self.auxiliary is None else [self.auxiliary]

        def along(axis: int, *profiles: np.ndarray) -> Array:
            lines = jnp.asarray(np.stack(profiles), jnp.float32)
            others = [other + 1 for other in range(len(self.space)) if other != axis]
            return jnp.broadcast_to(jnp.expand_dims(lines, others), (len(lines), *self.space))

        def waves(axis: int, length: int) -> Array:
            angles = 2 * np.pi * (np.arange(self.space[axis]) / length)
            return along(axis, np.sin(angles), np.cos(angles))

        if self.homogeneous:
            features = [waves(axis, cells) for axis, cells in enumerate(self.period or ()) if cells > 1]
            return jnp.concatenate([jnp.zeros((0, *self.space)), *features, *given], dtype=jnp.float32)
        axes = tuple(range(1, self.mean.ndim))
        typical = self.scale.mean(axes, keepdims=True)
        centre = self.mean.mean(axes, keepdims=True)
        features = [jnp.tanh((self.mean - centre) / typical), jnp.log(self.scale / typical), 1.0 - self.sea]
        if self.sites is not None:
            where = self.sites.positions.T / self.sites.positions.std(axis=0).max()
            return jnp.concatenate([*features, where, *given], dtype=jnp.float32)
        for axis, (size, wraps) in enumerate(zip(self.space, self.periodic, strict=True)):
            if self.surface is not None and self.surface.ring is not None and axis == self.surface.north:
                rows = np.array([self.surface.heights, self.surface.radii])
                features.append(along(axis, *rows / np.abs(rows).max()))
            elif axis not in self.alike_along:
                features.append(waves(axis, size if wraps else 2 * size))
        return jnp.concatenate(features + given, dtype=jnp.float32)
