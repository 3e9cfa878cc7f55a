"""The trained model: a denoiser of windows, and everything needed to use it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.moments import Layout
from jenjoi.gaussian.parts import Parts
from jenjoi.grid import Grid, Sites, Surface
from jenjoi.linalg.covariance import Covariance
from jenjoi.model.dynamics import JOINT_NETWORK, Dynamics, Simulator
from jenjoi.model.forcing import Cycles, Forcing, Response
from jenjoi.model.labels import Labels
from jenjoi.model.normalisation import Bounds, Normalisation, Warp, WarpedNormalisation
from jenjoi.model.simulator import Simulation
from jenjoi.model.surrogate import Surrogate
from jenjoi.networks.base import Network
from jenjoi.runtime.arrays import is_traced, require_positive
from jenjoi.runtime.placement import Placement


class Model(struct.PyTreeNode):
    """A diffusion model of windows of `past + future` frames. An immutable pytree.

    Its methods take *fields*: float32, normalised, and laid out `(..., channel, *space)`, with
    zeros on land. `to_fields` and `to_states` convert from and to the user's units and layout.

    Attributes:
        params: The network's weights.
        mean, scale: The normalisation, field = (state − mean) / scale, `(channel, *space)`.
        sea: False where the data never has a value, `(channel, *space)`.
        surrogate: The Gaussian model that the network corrects.
        forecast_error: The covariance of future − `forecast`(past), at its size on held-out windows.
        bandwidth: The calibrated localisation bandwidth of `transform`, in cells, one per space axis.
            On a `surface`, a horizontal cell counts as the mean distance between rows.
        ensemble_weight: The calibrated share of the ensemble in that method's covariance.
        relaxation: The calibrated share of the lost spread that the method gives back.
        state_shape: The shape of one frame as the user sees it.
        periodic: Which space axes wrap.
        homogeneous: Whether every place behaves alike, so that the network is not told where it is.
        network: The architecture, or what was given to `jenjoi.from_denoiser` or `jenjoi.from_simulator`.
        labels: Names, coordinates and units, if the model was trained on an xarray object.
        tasks: What the network denoises: whole windows ("joint"), the "future" given the past, or both.
        period: If homogeneous only up to whole periods, their length in cells along each space axis.
        marginal: A model of the past frames alone, which `noisy_conditional` needs.
        projection: The calibrated noise level, in increments, from which `transform` denoises its analysis;
            None where that does not help.
        tolerance: The factor by which `jenjoi.calibrate` found that innovations may exceed their expected
            size before they draw inflation, as they do when observation errors are correlated.
        placement: The devices and the precision of the current run. It is never saved.
        warp: The variables' bounds, and a change of variable that comes before `mean` and `scale`; or None.
        settings: What other calibrations found: a dict of arrays for each method, under its own name.
        cycles: What the season and the hour add to the forecast, if the archive showed any.
        response: What auxiliary fields that vary in time add to it.
        auxiliary: Fixed auxiliary fields, normalised, `(field, *space)`, which the network is told.
        extreme: The largest size of a field in the archive, if known.
        inner_members: The calibrated number of members that `transform` runs, if more than it returns.
        correction: For a field that is far from Gaussian, the weights of the network that gives each cell's
            distribution, from `method`'s analysis and the reports. None where it gains nothing.
        quantiles: Those of its forerunner, which saw the analysis alone, in a model of an earlier release.
        shifts: For a region whose longitudes wrap inside the user's arrays, the cell of a state at which
            fields begin, along each space axis. Neighbours on the Earth are then neighbours in a field.
        surface: Where the cells lie on the Earth, if the archive's coordinates said so.
        joint_network: From `jenjoi.train_joint`, the architecture that denoises whole windows in the place
            of `network`'s joint head.
        joint_error: The share of the climate's covariance that `denoise` allows as model error; see
            `with_joint_error`.
        tuned: From `jenjoi.calibrate`, pairs of a method's name and the settings that the name then means.
        method: The name of the method that `jenjoi.filter` runs unless it is told another.
        gaussian: The Gaussian state-space model that `kalman` filters.
        parts: The covariance between any two places, if the model may be asked about one between its cells.
        covariates: The name, the mean and the scale of each fixed auxiliary field that has a name. A table's
            column of that name is the field's value at its stations.
        stations: The names of those whose reports the model was trained on.
        sites: Where the cells lie, if they form no grid.
        leading_channels: Whether a state is `(channel, *space)`, and not `(*space, channel)`.
        history: The `training` and the `validation` loss at each `step` at which they were measured.
    """

    params: Any
    mean: Array
    scale: Array
    sea: Array
    surrogate: Surrogate
    forecast_error: Covariance
    bandwidth: Array
    ensemble_weight: Array
    relaxation: Array
    past: int = struct.field(pytree_node=False)
    future: int = struct.field(pytree_node=False)
    state_shape: tuple[int, ...] = struct.field(pytree_node=False)
    periodic: tuple[bool, ...] = struct.field(pytree_node=False)
    homogeneous: bool = struct.field(pytree_node=False)
    network: Network | Simulator | Callable[[Any, Array, Array], Array] = struct.field(pytree_node=False)
    labels: Labels | None = struct.field(pytree_node=False, default=None)
    tasks: tuple[str, ...] = struct.field(pytree_node=False, default=("joint", "future"))
    period: tuple[int, ...] | None = struct.field(pytree_node=False, default=None)
    marginal: "Model | None" = None
    projection: Array | None = None
    tolerance: Array | None = None
    placement: Placement = struct.field(pytree_node=False, default=Placement())
    warp: Warp | None = struct.field(default=None, kw_only=True)
    settings: dict[str, dict[str, Array]] = struct.field(default_factory=dict, kw_only=True)
    cycles: Cycles | None = struct.field(default=None, kw_only=True)
    response: Response | None = struct.field(default=None, kw_only=True)
    auxiliary: Array | None = struct.field(default=None, kw_only=True)
    extreme: Array | None = struct.field(default=None, kw_only=True)
    quantiles: Any = struct.field(default=None, kw_only=True)
    inner_members: int = struct.field(pytree_node=False, default=0, kw_only=True)
    shifts: tuple[int, ...] | None = struct.field(pytree_node=False, default=None, kw_only=True)
    surface: Surface | None = struct.field(pytree_node=False, default=None, kw_only=True)
    joint_network: Network | None = struct.field(pytree_node=False, default=None, kw_only=True)
    joint_error: Array | None = struct.field(default=None, kw_only=True)
    tuned: tuple[tuple[str, Any], ...] = struct.field(pytree_node=False, default=(), kw_only=True)
    method: str = struct.field(pytree_node=False, default="transform", kw_only=True)
    gaussian: Gaussian | None = struct.field(default=None, kw_only=True)
    parts: Parts | None = struct.field(default=None, kw_only=True)
    covariates: tuple[tuple[str, float, float], ...] = struct.field(
        pytree_node=False, default=(), kw_only=True
    )
    stations: tuple[str, ...] = struct.field(pytree_node=False, default=(), kw_only=True)
    sites: Sites | None = struct.field(pytree_node=False, default=None, kw_only=True)
    history: dict[str, Array] | None = struct.field(default=None, kw_only=True)
    correction: Any = struct.field(default=None, kw_only=True)
    leading_channels: bool = struct.field(pytree_node=False, default=False, kw_only=True)
    _seen: Array | None = struct.field(default=None, kw_only=True)
    _forcing: Forcing | None = struct.field(default=None, kw_only=True)
    _moment: tuple[Array, Array | None] | None = struct.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        weights = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return (
            f"Model(past={self.past}, future={self.future}, state_shape={self.state_shape}, "
            f"periodic={self.periodic}, weights={weights:,})"
        )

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
        """What the fit of a Gaussian model needs to know of space."""
        return Layout(np.asarray(self.sea), self.grid.places(), None if self.sites else self.periodic)

    @property
    def alike_along(self) -> tuple[int, ...]:
        """The periodic axes along which a field may be shifted, and stays as likely."""
        if self.homogeneous:
            return tuple(axis for axis, wraps in enumerate(self.periodic) if wraps)
        return (self.surface.east,) if self.surface is not None and self.surface.zonal else ()

    @property
    def dynamics(self) -> Dynamics:
        """Forecasts and denoisers, whether of a network, a user's denoiser or a simulator."""
        return Dynamics.of(self)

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
    def has_network(self) -> bool:
        """Whether the model was trained here, and not made from a user's function."""
        return isinstance(self.network, Network)

    @property
    def denoises(self) -> tuple[str, ...]:
        """Its `tasks`, and for a user's denoiser the "future" too, which guidance to the past gives."""
        return ("joint", "future") if self.tasks and not self.has_network else self.tasks

    @property
    def floor(self) -> Array:
        """Each variable's lower bound as a field; far below everything, if it has none."""
        return self.normalisation.to_fields(self.normalisation.to_values(jnp.full_like(self.mean, -1e3)))

    @property
    def kriges(self) -> bool:
        """Whether a point's weights on the cells come from `parts`, and not from linear interpolation."""
        return self.parts is not None and bool(self.covariates or self.sites)

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether a variable is modelled through a curve, as rain is through its logarithm."""
        return isinstance(self.warp, Bounds) and bool(self.warp.curved)

    def during(self, frame: Array | int, auxiliary: Array | None = None) -> "Model":
        """The model of the window whose future begins at that `frame` number, and has those given fields.

        Its forecasts and denoisers include the `cycles` and the `response`, and its `forecast_error` is
        what those leave. Methods are handed this, and so need to know of neither.
        """
        if isinstance(self.network, Simulator):
            return self.replace(_moment=(jnp.asarray(frame), auxiliary))
        response = None if auxiliary is None else self.response
        if self.cycles is None and response is None:
            return self
        bias, factor = (0.0, jnp.float32(1)) if self.cycles is None else self.cycles.at(jnp.asarray(frame))
        error = (self.forecast_error if response is None else response.error).scaled(jnp.mean(factor**2))
        forcing = Forcing(bias, response, auxiliary)
        return self.replace(cycles=None, response=None, forecast_error=error, _forcing=forcing)

    def channels_first(self, states: Array) -> Array:
        """`(..., *state)` to `(..., channel, *space)`, with the values unchanged."""
        axis = -len(self.periodic) - 1
        own = axis if self.leading_channels else -1
        fields = jnp.moveaxis(states, own, axis) if self.has_channels else jnp.expand_dims(states, axis)
        return jnp.roll(fields, np.negative(self.shifts), range(axis + 1, 0)) if self.shifts else fields

    def channels_last(self, fields: Array) -> Array:
        """`(..., channel, *space)` to `(..., *state)`, with the values unchanged. `leading_channels` stay."""
        axis = -len(self.periodic) - 1
        fields = jnp.roll(fields, self.shifts, range(axis + 1, 0)) if self.shifts else fields
        own = axis if self.leading_channels else -1
        return jnp.moveaxis(fields, axis, own) if self.has_channels else jnp.squeeze(fields, axis)

    def _laid_out(self, leading_channels: bool) -> "Model":
        """The same model, for states whose channels come first or last."""
        if leading_channels == self.leading_channels:
            return self
        channels = (len(self.mean),)
        shape = channels + self.space if leading_channels else self.space + channels
        return self.replace(state_shape=shape, leading_channels=leading_channels)

    def to_fields(self, states: Array) -> Array:
        """Normalise `(..., *state)`."""
        return jnp.where(self.sea, self.normalisation.to_fields(self.channels_first(states)), 0)

    def to_states(self, fields: Array, land: float = np.nan) -> Array:
        """Return to the user's units and layout, with `land` off the mask."""
        return self.channels_last(jnp.where(self.sea, self.normalisation.to_values(fields), land))

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        """E[window | window + σ ε = `noisy`], for fields `(batch, past + future, channel, *space)`.

        In the surrogate's eigenbasis, with F the network:

            D = λ/(λ+σ²) x + σ √(λ/(λ+σ²)) F(λ/(λ+σ²) x, √λ/(λ+σ²) x, σ)

        A `joint_error` is added to that.
        """
        return self.dynamics.denoise(noisy, sigma)

    def future_denoiser(self, past: Array) -> Callable[[Array, Array], Array]:
        """(noisy, σ) to E[future | `past`, future + σ ε = noisy], by the network and formula of `denoise`.

        The surrogate here is the first guess and its residual.
        """
        return self.dynamics.future_denoiser(past)

    def conditional(self) -> "Model":
        """The model of the future given the past alone, without the layers that denoise whole windows."""
        if "future" not in self.tasks:
            raise ValueError("this model has no conditional part; expected one from jenjoi.train")
        params = {name: layer for name, layer in self.params.items() if not name.startswith("joint_")}
        return self.replace(
            params=params, tasks=("future",), marginal=None, joint_network=None, joint_error=None
        )

    def with_parameters(self, params: Any = None, *, noise: Any = None) -> "Model":
        """The model whose simulator, first guess or denoiser has those `params`, under `jit` and `grad` too.

        `noise` is a simulator's model error, as `jenjoi.from_simulator` takes it.
        """
        guess, simulated = self.surrogate.regression, isinstance(self.network, Simulator)
        if noise is not None:
            if not simulated or not (is_traced(self.params) or np.any(self.params["noise"])):
                raise ValueError("noise can be changed for a simulator that was made with some")
            factor = jnp.mean(jnp.square(noise)) / jnp.mean(self.params["noise"] ** 2)
            noisy = self.replace(params=self.params | {"noise": jnp.asarray(noise, jnp.float32)})
            return noisy.replace(forecast_error=self.forecast_error.scaled(factor)).with_parameters(params)
        if params is None:
            return self
        old = (
            self.params.get("parameters")
            if simulated
            else guess.params
            if isinstance(guess, Simulation)
            else self.params
        )
        if jax.tree.structure(params) != jax.tree.structure(old):  # type: ignore[operator]
            raise ValueError(
                f"params has the structure {jax.tree.structure(params)}; expected {jax.tree.structure(old)}"
            )
        params = jax.tree.map(jnp.asarray, params)
        if isinstance(guess, Simulation):
            return self.replace(surrogate=self.surrogate.replace(regression=guess.replace(params=params)))
        return self.replace(params=self.params | {"parameters": params} if simulated else params)

    def with_joint_error(self, share: float) -> "Model":
        """The model whose windows may stray from the learned ones, by `share` of the climate's covariance.

        A denoiser that follows deterministic dynamics closely leaves the joint methods too narrow to heed
        the observations. With α = `share`, the surrogate's eigenvalues λ and the noisy window x, it becomes

            D + αλ/(αλ+σ²) (x − D).

        That is exact for a Gaussian error along directions in which the learned windows do not vary.
        The forecast stays as it is, and a `share` of 0 takes the error away.
        """
        if share == 0:
            return self.replace(joint_error=None)
        require_positive(share, "share")
        if "joint" not in self.tasks:
            raise ValueError("this model has no joint head; expected one from jenjoi.train or from_denoiser")
        return self.replace(joint_error=jnp.float32(share))

    def without_joint_network(self) -> "Model":
        """The model as it was before `jenjoi.train_joint`, which denoises whole windows faster and worse.

        A `joint_error` goes with the network that it was chosen for.
        """
        if self.joint_network is None:
            return self
        params = {name: layer for name, layer in self.params.items() if name != JOINT_NETWORK}
        return self.replace(params=params, joint_network=None, joint_error=None)

    def trusting(self, share: float) -> "Model":
        """The model with the network's correction to the first guess scaled by `share`."""
        head = jax.tree.map(lambda x: share * x, self.params["future_out"])
        return self.replace(params={**self.params, "future_out": head})

    def place_features(self) -> Array:
        """What the network is told of where it is, `(feature, *space)`; nothing, where all is alike."""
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
