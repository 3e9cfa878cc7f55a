"""From the user's past frames to a dataset, and to a model that is its Gaussian surrogate alone."""

import dataclasses
import functools
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jenjoi.data.conventions.coordinates import attribute, circles_the_globe, position_among, seam_shifts
from jenjoi.data.conventions.missing import without_codes
from jenjoi.data.grids.auxiliary import Auxiliary, read_auxiliary, standardised
from jenjoi.gaussian.matern import Matern
from jenjoi.grid import Grid, Sites, Surface
from jenjoi.model.domain import Domain
from jenjoi.model.labels import Labels
from jenjoi.model.linear import Linear
from jenjoi.model.methods import Calibration, Methods
from jenjoi.model.model import Model
from jenjoi.model.normalisation import Bounds, Warp
from jenjoi.model.process import Process
from jenjoi.model.simulator import Simulation
from jenjoi.model.surrogate import Surrogate
from jenjoi.networks.base import Network
from jenjoi.networks.flow import Flow
from jenjoi.networks.patch import default_network
from jenjoi.networks.sites import site_network
from jenjoi.runtime.arrays import as_floats, is_labelled, require_count
from jenjoi.runtime.memory import machine_memory
from jenjoi.training.archive.dataset import Climate, Dataset, build_dataset
from jenjoi.training.archive.paging import paged_dataset
from jenjoi.training.fits.bounds import fitted_bounds

Periodic = bool | str | Sequence[bool] | Sequence[str]

_BYTES_PER_VALUE = 32  # Covers normalisation's temporaries, and then the copies on the host and the device.
_FEWEST_WINDOWS = 8
_VALUES_AT_ONCE = 2**22


@dataclasses.dataclass(frozen=True)
class Record:
    """Trajectories `(time, *state)`, which may still be on disk, and what is known of their grid.

    Attributes:
        fixed, covariates: Standardised fixed auxiliary fields, and each named one's name, mean and scale.
    """

    trajectories: list[Any]
    periodic: tuple[bool, ...]
    labels: Labels | None
    shifts: tuple[int, ...] | None = None
    warp: Warp | None = None
    sites: Sites | None = None
    fixed: np.ndarray | None = None
    covariates: tuple[tuple[str, float, float], ...] = ()

    @property
    def state_shape(self) -> tuple[int, ...]:
        return tuple(self.trajectories[0].shape[1:])

    @property
    def lengths(self) -> list[int]:
        """The number of frames in each trajectory."""
        return [x.shape[0] for x in self.trajectories]

    @functools.cached_property
    def surface(self) -> Surface | None:
        if self.labels is None:
            return None
        from jenjoi.data.conventions.geometry import surface_of

        return surface_of(self.labels, self.periodic)

    @property
    def grid(self) -> Grid:
        return self.sites or self.surface or Grid(self.state_shape[: len(self.periodic)], self.periodic)

    @property
    def is_heavy_tailed(self) -> bool:
        return isinstance(self.warp, Bounds) and bool(self.warp.curved)

    def read(self, index: int, frames: slice) -> np.ndarray:
        """Some frames of one trajectory, as `(time, channel, *space)`."""
        states = as_floats(self.trajectories[index][frames], "data")
        if np.isinf(states).any():
            raise ValueError("data has infinite values; expected finite ones, with NaN for a gap")
        fields = np.moveaxis(states, -1, 1) if len(self.state_shape) > len(self.periodic) else states[:, None]
        if self.labels is None:
            fields = np.stack([without_codes(field, "data") for field in fields.swapaxes(0, 1)], axis=1)
        return np.roll(fields, np.negative(self.shifts), range(2, fields.ndim)) if self.shifts else fields

    def warped(self, index: int, frames: slice) -> np.ndarray:
        """The frames that `read` gives, after the change of variable."""
        fields = self.read(index, frames)
        if self.warp is None:
            return fields
        return np.array(self.warp.forward(jnp.asarray(fields)), np.float32)

    def sample(self) -> np.ndarray:
        """Evenly spread frames of the whole record, `(time, channel, *space)`."""
        stride = -(-sum(self.lengths) // max(8, _VALUES_AT_ONCE // math.prod(self.state_shape)))
        firsts = -np.cumsum([0, *self.lengths[:-1]]) % max(stride, 1)
        each = enumerate(zip(firsts.tolist(), self.lengths, strict=True))
        parts = [
            self.read(index, slice(first, None, stride)) for index, (first, length) in each if first < length
        ]
        return np.concatenate(parts) if parts else self.read(0, slice(0))

    def share_missing(self) -> float:
        """The share of the values that is missing in a `sample`, over the cells that ever have one."""
        with warnings.catch_warnings(action="ignore"):  # The read for training gives the same warnings.
            known = ~np.isnan(self.sample())
        return float(1 - known.sum() / max(len(known) * known.any(axis=0).sum(), 1)) if known.any() else 0.0

    def read_auxiliary(self, given: Any) -> Auxiliary:
        """The user's auxiliary fields, if any, on the record's grid and at its times."""
        if given is None:
            return Auxiliary(None, None)
        return read_auxiliary(given, self.labels, self.grid.shape, self.shifts, self.times)

    def with_fixed(self, given: Auxiliary) -> "Record":
        """The record with the auxiliary fields that do not vary."""
        if given.fixed is None:
            return self
        (fields,), means, scales = standardised(given.fixed[None])
        covariates = tuple(zip(given.names, means.ravel().tolist(), scales.ravel().tolist(), strict=False))
        labels = self.labels and dataclasses.replace(
            self.labels,
            attrs=given.labels.attrs if given.labels else self.labels.attrs,
            geography=json.dumps(json.loads(self.labels.geography) | {"covariates": given.names}),
        )
        return dataclasses.replace(self, labels=labels, fixed=fields, covariates=covariates)

    def like(self, model: Model) -> "Record":
        """The record with `model`'s labels, site order and change of variable, if they are compatible."""
        if self.state_shape != model.domain.state_shape:
            raise ValueError(
                f"data has frames of shape {self.state_shape}; expected {model.domain.state_shape}"
            )
        given, own, trajectories = self.labels, model.domain.labels, self.trajectories
        if given is not None and own is not None:
            if (self.sites is None) != (model.domain.sites is None):
                raise ValueError("of data and the model, one has sites and one a grid; expected the model's")
            for entry in ("variables", "dims", "coords", "time_step"):
                if getattr(given, entry) != getattr(own, entry):
                    raise ValueError(f"data and the model differ in their {entry}; expected the model's")
            if model.domain.sites is not None:
                trajectories = [_in_site_order(own, stretch) for stretch in trajectories]
            for name in own.variables:
                if (units := attribute(given, name, "units")) != (expected := attribute(own, name, "units")):
                    raise ValueError(f"data has {name} in {units}; expected the model's units, {expected}")
        # Frames are numbered from the model's first, on which its seasons depend.
        return dataclasses.replace(
            self,
            trajectories=trajectories,
            labels=given and (own or given),
            warp=model.domain.warp,
            shifts=model.domain.shifts,
            sites=model.domain.sites,
        )

    def guessed_kernel(self, channels: int) -> Matern:
        """A first guess of the Matérn kernel, with the fixed auxiliary fields as its covariates."""
        places = self.grid.places()
        fixed = np.zeros((0, len(places))) if self.fixed is None else self.fixed.reshape(len(self.fixed), -1)
        return Matern.guessed(places, fixed.T, channels)

    def bounded(self, bounds: Any) -> "Record":
        """The record with the `bounds` that `train` takes, or else those that an even sample of it shows."""
        if bounds is False or not len(fields := self.sample()):
            return self
        numbered = [f"u{i}" for i in range(fields.shape[1])] if fields.shape[1] > 1 else ["u"]
        names = self.labels.variables if self.labels else numbered
        units = {name: attribute(self.labels, name, "units") for name in names} if self.labels else {}
        return dataclasses.replace(self, warp=fitted_bounds(fields, names, bounds, units))

    @property
    def times(self) -> np.ndarray:
        """The times of all frames, end to end; NaN if they have none."""
        if self.labels is None or self.labels.time_step is None:
            return np.full(sum(self.lengths), np.nan)
        return np.concatenate([x.numbers for x in self.trajectories])

    def frame_numbers(self, times: Any) -> np.ndarray:
        """The numbers of the frames nearest to `times`, counted from the labels' first."""
        from jenjoi.data.conventions.timeline import Timeline

        assert self.labels is not None
        return Timeline.of(self.labels, self.labels.time_origin).nearest(np.asarray(times))

    def domain(self, mean: np.ndarray, scale: np.ndarray, sea: np.ndarray) -> Domain:
        """The record's grid and labels as a `Domain`, with the given normalisation."""
        return Domain(
            mean=jnp.asarray(mean),
            scale=jnp.asarray(scale),
            sea=jnp.asarray(sea),
            state_shape=self.state_shape,
            periodic=self.periodic,
            homogeneous=True,
            labels=self.labels,
            shifts=self.shifts,
            surface=self.surface,
            sites=self.sites,
            covariates=self.covariates,
        )

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """All the frames, a few at a time, each with the number of its trajectory."""
        size = max(1, _VALUES_AT_ONCE // math.prod(self.state_shape))
        for index, length in enumerate(self.lengths):
            for first in range(0, length, size):
                yield index, self.read(index, slice(first, first + size))

    def dataset(
        self,
        past: int,
        future: int,
        validation: float,
        homogeneous: bool | None = None,
        memory: float | None = None,
        single_scale: bool = False,
        climate: Climate | None = None,
    ) -> Dataset:
        """The record made ready for training in about `memory` GB, normalised by `climate` if given."""
        require_window(past, future, validation)
        window = past + future
        frame_bytes = _BYTES_PER_VALUE * math.prod(self.state_shape)
        needed = frame_bytes * min(_FEWEST_WINDOWS * window, sum(self.lengths))
        if needed > machine_memory():
            raise ValueError(
                f"data has frames of {self.state_shape}, which take {needed / 1e9:,.1f} GB to train on, "
                f"but the limit here is {machine_memory() / 1e9:,.1f} GB; use a smaller grid"
            )
        if self.sites and homogeneous is None:
            homogeneous = False

        def build(parts: list[np.ndarray], share: float) -> Dataset:
            options = (homogeneous, single_scale, climate, self.is_heavy_tailed, self.grid.ring)
            return build_dataset(parts, window, self.periodic, share, *options)

        budget = min(machine_memory() / 2, 1e15) if memory is None else 1e9 * memory
        return paged_dataset(self.warped, self.lengths, window, validation, int(budget / frame_bytes), build)


def _in_site_order(labels: Labels, stretch: Any) -> Any:
    """A stretch of an archive with its sites in the order of `labels`."""
    from jenjoi.data.conventions.networks import in_site_order

    variables = [
        dataclasses.replace(
            series, arrays=[in_site_order(labels, x, x.dims[1], "data") for x in series.arrays]
        )
        for series in stretch.variables
    ]
    return dataclasses.replace(stretch, variables=variables)


def _warn_of_lists(record: Record) -> None:
    """Warn of a dimension that is taken for an axis of a grid, but may be an unordered list of sites."""
    from jenjoi.data.conventions.networks import along, lists_sites

    assert record.labels is not None
    array, dims = record.trajectories[0].variables[0].arrays[0], record.labels.dims
    for dim, wraps in zip(dims, record.periodic, strict=True):
        bare = dim not in array.coords and dim not in ("x", "y", "z")
        listed = lists_sites(array[dim], dim) and len(position_among(along(array, dim))) != 1
        if not wraps and (listed or (bare and len(dims) == 1)):
            warnings.warn(
                f"took {dim} for a line of cells, each beside the next. If they are sites, give them "
                "positions, names or a graph, and select one level",
                stacklevel=4,
            )


def require_window(past: int, future: int, validation: float) -> None:
    require_count(past, "past")
    require_count(future, "future")
    if not 0 < validation < 1:
        raise ValueError(f"validation is {validation}; expected a share between 0 and 1")


def require_network(network: Network, periodic: tuple[bool, ...]) -> None:
    wraps = getattr(network, "periodic", periodic)
    patch = getattr(network, "patch", periodic)
    if wraps != periodic or len(patch) != len(periodic):
        raise ValueError(
            f"network has periodic {network.periodic}; expected the data's, {periodic}, "
            "and as many patch sizes"
        )


def read_record(
    data: Any, periodic: Periodic, channels: bool, network: Any = None, graph: Any = None
) -> Record:
    """The `Record` of `data`, in any form that `jenjoi.train` takes. Frames are read later.

    Longitudes that circle the globe wrap, unless `periodic` or the `network` has a bool for each axis.
    """
    labels, several = None, isinstance(data, list | tuple)
    trajectories: list[Any]
    if is_labelled(data) or (several and any(map(is_labelled, data))):
        from jenjoi.data.grids.archives import read_archive

        trajectories, labels = read_archive(data if several else [data], channels, graph is not None)
        channels = len(trajectories[0].shape) > 1 + len(labels.dims)
    else:
        parts = data if several or len(getattr(data, "shape", ())) else np.atleast_1d(as_floats(data, "data"))
        trajectories = [x if hasattr(x, "shape") else as_floats(x, "data") for x in parts]

    shapes = sorted({tuple(x.shape[1:]) for x in trajectories})
    if len(shapes) != 1 or not 1 <= len(shapes[0]) - channels <= 3 or 0 in shapes[0]:
        raise ValueError(
            f"data has frames of shape {shapes}; expected (trajectory, time, *state) with one state shape "
            f"and 1 to 3 space axes{', then the channels' * channels}. For a single trajectory, pass [data]"
        )
    wraps = _periodic_axes(periodic, len(shapes[0]) - channels, labels)
    by_axis = np.ndim(periodic) and not all(isinstance(item, str) for item in np.ravel(periodic))
    if labels is not None and not by_axis and getattr(network, "periodic", None) != wraps:
        wraps = tuple(given or circles_the_globe(labels, axis) for axis, given in enumerate(wraps))
    shifts = None if labels is None else seam_shifts(labels)
    record = Record([x for x in trajectories if x.shape[0]] or trajectories, wraps, labels, shifts)
    if graph is None and '"sites"' not in getattr(labels, "geography", ""):
        if labels is not None:
            _warn_of_lists(record)
        return record
    from jenjoi.data.conventions.networks import sites_of

    if wraps != (False,):
        raise ValueError(f"periodic is {wraps}; sites and graphs have one space axis, which does not wrap")
    series = record.sample()
    return dataclasses.replace(record, sites=sites_of(labels, series.reshape(-1, series.shape[-1]), graph))


def unfitted_model(
    domain: Domain, kernel: Matern | None, network: Any = None, past: int = 1, future: int = 1
) -> Model:
    """A model of that `domain` that has no dynamics yet."""
    unknown: Any = None
    process = Process(network, unknown, past, future, unknown, unknown)  # type: ignore[call-arg]
    bandwidth = jnp.asarray(np.array(domain.grid.extent, np.float32) / 4)
    calibration = Calibration(bandwidth, jnp.float32(0.5), jnp.float32(0))  # type: ignore[call-arg]
    return Model._of(domain, process, Methods(calibration), linear=Linear(parts=kernel))  # type: ignore[call-arg]


def surrogate_model(
    record: Record, dataset: Dataset, past: int, network: Any, first_guess: Flow | Model | None = None
) -> Model:
    """A model with no weights yet. `network` is an architecture, None for the default, or a user's own."""
    windows, held_out = dataset.sample(dataset.training), dataset.sample(dataset.validation)
    if network is None and record.sites is not None:
        network = site_network(record.sites)
    if network is None:
        network = default_network(windows.shape[1:], record.periodic, sum(record.lengths))
    surface = record.surface
    if surface is not None and surface.ring is not None:
        climate = np.stack([dataset.mean, dataset.scale, dataset.sea])
        surface = dataclasses.replace(surface, zonal=not np.ptp(climate, axis=2 + surface.ring).any())
    domain = record.domain(dataset.mean, dataset.scale, dataset.sea).replace(
        homogeneous=dataset.homogeneous,
        warp=record.warp,
        surface=surface,
        extreme=jnp.float32(np.abs(dataset.fields).max()),
        auxiliary=None if record.fixed is None else jnp.asarray(record.fixed),
    )
    kernel = record.guessed_kernel(len(dataset.sea)) if record.covariates or record.sites else None
    model = unfitted_model(domain, kernel, network, int(past), int(dataset.window - past))
    guess: Any = Simulation.of(first_guess, model) if isinstance(first_guess, Model) else first_guess
    is_users_own = not isinstance(network, Network)
    homogeneous = dataset.homogeneous and not record.sites
    surrogate = Surrogate.fit(windows, held_out, past, model.grid, homogeneous, is_users_own, guess)
    return model._with_process(surrogate=surrogate, forecast_error=surrogate.residual)


def _periodic_axes(periodic: Periodic, axes: int, labels: Labels | None) -> tuple[bool, ...]:
    if isinstance(periodic, bool | np.bool_):
        return (bool(periodic),) * axes
    items = [periodic] if isinstance(periodic, str) or not np.iterable(periodic) else list(periodic)
    if all(isinstance(item, str) for item in items):
        dims = labels.dims if labels else ("x", "y", "z")[:axes]
        if not set(items) <= set(dims):
            raise ValueError(f"periodic names {items}; expected some of the space dimensions {list(dims)}")
        return tuple(dim in items for dim in dims)
    if len(items) != axes:
        raise ValueError(
            f"periodic is {periodic}; expected one bool, or one for each of the {axes} space axes"
        )
    return tuple(map(bool, items))
