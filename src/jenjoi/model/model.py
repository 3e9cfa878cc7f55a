"""The trained model: a few named parts, and what a filter may ask of them together."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jenjoi.grid import Grid
from jenjoi.model import released
from jenjoi.model.domain import Domain
from jenjoi.model.dynamics import Dynamics
from jenjoi.model.linear import Linear
from jenjoi.model.methods import Methods
from jenjoi.model.postprocessing import Postprocessing
from jenjoi.model.process import Process
from jenjoi.model.report import Report
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.settings import Settings

_PARTS = ("domain", "linear", "process", "postprocessing", "methods", "report")


class Model(released.Attributes):
    """A model of windows of `past + future` frames. An immutable pytree of a few parts.

    Its methods take *fields*: float32, normalised, and laid out `(..., channel, *space)`, with
    zeros on land. `to_fields` and `to_states` convert from and to the user's units and layout.

    The parts' attributes can also be read from the model itself and given to `replace`, as in
    `model.replace(params=model.params)`. There, `method` is the default's name, `tuned` has the tuned
    methods' settings as pairs, and `settings` has a dict of arrays for each method that keeps one.

    Attributes:
        domain: The geometry, the mask, the normalisation and the labels.
        linear: The linear-Gaussian model.
        process: The network, denoiser or simulator, with its surrogate, its model error and its forcing.
        postprocessing: The learned correction of an analysis.
        methods: The tuned methods by name, the default's name, and the ensemble filter's calibration.
        report: The losses and the held-out scores.
        placement: The devices and the precision of the current run. It is never saved.
    """

    domain: Domain
    linear: Linear
    process: Process
    postprocessing: Postprocessing
    methods: Methods
    report: Report
    placement: Placement

    @classmethod
    def _of(cls, domain: Domain, process: Process, methods: Methods, **others: Any) -> "Model":
        """Build a model from its parts. Those not given in `others` are empty."""
        given = {"domain": domain, "process": process, "methods": methods} | others
        empty = {"linear": Linear(), "postprocessing": Postprocessing(), "report": Report()}
        return cls._holding(empty | {"placement": Placement()} | given)

    @classmethod
    def _holding(cls, parts: dict[str, Any]) -> "Model":
        model = object.__new__(cls)  # The constructor takes the released attributes.
        vars(model).update(parts)
        return model

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to {name!r}; use replace({name}=...)")

    def __repr__(self) -> str:
        weights = sum(np.size(leaf) for leaf in jax.tree.leaves(self.process.params))
        return (
            f"Model(past={self.past}, future={self.future}, state_shape={self.domain.state_shape}, "
            f"periodic={self.domain.periodic}, weights={weights:,})"
        )

    def replace(self, **updates: Any) -> "Model":
        """The model with other parts, or with other values of their attributes."""
        if all(name in vars(self) and vars(self)[name] is new for name, new in updates.items()):
            return self
        return self._holding(released.updated(vars(self), updates))

    def _with_domain(self, **changes: Any) -> "Model":
        return self.replace(domain=self.domain.replace(**changes))

    def _with_linear(self, **changes: Any) -> "Model":
        return self.replace(linear=self.linear.replace(**changes))

    def _with_process(self, **changes: Any) -> "Model":
        return self.replace(process=self.process.replace(**changes))

    def _with_postprocessing(self, **changes: Any) -> "Model":
        return self.replace(postprocessing=self.postprocessing.replace(**changes))

    def _with_report(self, **changes: Any) -> "Model":
        return self.replace(report=self.report.replace(**changes))

    def _with_calibration(self, **changes: Any) -> "Model":
        calibration = self.methods.calibration.replace(**changes)
        return self.replace(methods=self.methods.replace(calibration=calibration))

    def _with_method(self, name: str, method: Settings) -> "Model":
        """The model on which `name` means that instance of a method."""
        return self.replace(methods=self.methods.replace(tuned=self.methods.tuned | {name: method}))

    def _with_default(self, name: str) -> "Model":
        """The model that runs the method of that name unless it is told another."""
        return self.replace(methods=self.methods.replace(default=name))

    def _for_jit(self) -> "Model":
        """The model without the parts that no compiled program reads, so that more models share one program.

        It drops labels, stations, `filling`, the report and the methods' names, so resolve the method first.
        """
        marginal = self.process.marginal
        return self.replace(
            domain=self.domain.replace(labels=None, stations=()),
            linear=self.linear.replace(filling={}),
            process=self.process.replace(marginal=marginal and marginal._for_jit()),
            methods=self.methods.replace(default="", tuned={}),
            report=Report(),
        )

    def _laid_out(self, leading_channels: bool) -> "Model":
        """The same model, for states whose channels come first or last."""
        return self.replace(domain=self.domain.laid_out(leading_channels))

    @property
    def past(self) -> int:
        """The number of frames that start a window."""
        return self.process.past

    @property
    def future(self) -> int:
        """The number of frames that a window adds."""
        return self.process.future

    @property
    def sea(self) -> Array:
        """False where the data never has a value, `(channel, *space)`."""
        return self.domain.sea

    @property
    def space(self) -> tuple[int, ...]:
        """The number of cells along each space axis."""
        return self.domain.space

    @property
    def grid(self) -> Grid:
        """Distances, localisation, the spectral basis, interpolation stencils and area weights."""
        return self.domain.grid

    @property
    def dynamics(self) -> Dynamics:
        """Forecasts and denoisers, whether of a network, a user's denoiser or a simulator."""
        return Dynamics.of(self)

    @property
    def kriges(self) -> bool:
        """Whether a point's weights on the cells come from `linear.parts`, and not from interpolation."""
        return self.linear.parts is not None and bool(self.domain.covariates or self.domain.sites)

    def to_fields(self, states: Array) -> Array:
        """Normalise the user's `(..., *state)` to fields `(..., channel, *space)`, with zeros on land."""
        return self.domain.to_fields(states)

    def to_states(self, fields: Array, land: float = np.nan) -> Array:
        """Return to the user's units and layout, with `land` off the mask."""
        return self.domain.to_states(fields, land)

    def during(self, frame: Array | int, auxiliary: Array | None = None) -> "Model":
        """The model for the window whose future begins at `frame`, with the `auxiliary` fields of its frames.

        Its forecasts and denoisers include the `cycles` and the `response`, and its `forecast_error` is the
        error that remains. Methods are handed this model, and so need to know of neither.
        """
        return self.replace(process=self.process.during(frame, auxiliary))

    def denoise(self, noisy: Array, sigma: Array | float) -> Array:
        """E[window | window + σ ε = `noisy`], for fields `(batch, past + future, channel, *space)`.

        In the surrogate's eigenbasis, with F the network:

            D = λ/(λ+σ²) x + σ √(λ/(λ+σ²)) F(λ/(λ+σ²) x, √λ/(λ+σ²) x, σ)

        `with_joint_error` adds a further term.
        """
        return self.dynamics.denoise(noisy, sigma)

    def future_denoiser(self, past: Array) -> Callable[[Array, Array], Array]:
        """(noisy, σ) to E[future | `past`, future + σ ε = noisy], by the network and formula of `denoise`.

        The formula is applied to future − first guess, with λ from the surrogate's `residual` covariance.
        """
        return self.dynamics.future_denoiser(past)

    def conditional(self) -> "Model":
        """The model of the future given the past alone, without the layers that denoise whole windows."""
        return self.replace(process=self.process.conditional())

    def with_parameters(self, params: Any = None, *, noise: Any = None) -> "Model":
        """The model whose simulator, first guess or denoiser has those `params`, under `jit` and `grad` too.

        `noise` is a simulator's model error, as `jenjoi.from_simulator` takes it.
        """
        return self.replace(process=self.process.with_parameters(params, noise=noise))

    def with_joint_error(self, share: float) -> "Model":
        """The model with a model error in its joint denoiser, of `share` times the climate's covariance.

        A denoiser that follows deterministic dynamics closely leaves the joint methods too narrow to heed
        the observations. With α = `share`, the surrogate's eigenvalues λ and the noisy window x, it becomes

            D + αλ/(αλ+σ²) (x − D).

        That is exact for a Gaussian error along directions in which the learned windows do not vary.
        The forecast stays as it is, and a `share` of 0 takes the error away.
        """
        return self.replace(process=self.process.with_joint_error(share))

    def without_joint_network(self) -> "Model":
        """The model as it was before `jenjoi.train_joint`, which denoises whole windows faster and worse.

        Any `joint_error` is dropped too, since it was tuned for that network.
        """
        return self.replace(process=self.process.without_joint_network())

    def trusting(self, share: float) -> "Model":
        """The model with the network's correction to the first guess scaled by `share`."""
        return self.replace(process=self.process.trusting(share))


def _flattened(model: Model) -> tuple[list[tuple[Any, Any]], Placement]:
    return [(jax.tree_util.GetAttrKey(name), getattr(model, name)) for name in _PARTS], model.placement


def _rebuilt(placement: Placement, parts: Any) -> Model:
    return Model._holding(dict(zip(_PARTS, parts, strict=True), placement=placement))


jax.tree_util.register_pytree_with_keys(Model, _flattened, _rebuilt)
released.register_with_flax(Model)
