"""The flat attributes that `Model` was released with, as views of its parts.

They serve users' programs, and name the entries of a saved model. The rest of the package reads the parts.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from flax import serialization
from jax import Array

from jenjoi.gaussian.base import Gaussian
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.moments import Layout
from jenjoi.grid import Sites, Surface
from jenjoi.linalg.covariance import Covariance
from jenjoi.model.domain import Domain
from jenjoi.model.forcing import Cycles, Forcing, Response
from jenjoi.model.labels import Labels
from jenjoi.model.linear import Linear
from jenjoi.model.methods import Calibration, Keywords, Methods
from jenjoi.model.normalisation import Normalisation, Warp
from jenjoi.model.postprocessing import Postprocessing
from jenjoi.model.process import Process
from jenjoi.model.report import Report
from jenjoi.model.simulator import Simulator
from jenjoi.model.surrogate import Surrogate
from jenjoi.networks.base import Network
from jenjoi.runtime.placement import Placement
from jenjoi.runtime.settings import Settings

if TYPE_CHECKING:
    from jenjoi.model.model import Model

# The part that holds each attribute. `settings` and `tuned` are converted, and `placement` is in no part.
_HELD_BY = {
    "domain": "mean scale sea state_shape periodic homogeneous period warp extreme auxiliary covariates "
    "shifts surface sites leading_channels labels stations",
    "linear": "gaussian parts",
    "process": "network params past future surrogate forecast_error tasks marginal joint_network "
    "joint_error cycles response _forcing _moment",
    "postprocessing": "correction quantiles _seen",
    "methods.calibration": "bandwidth ensemble_weight relaxation projection tolerance inner_members",
    "report": "history",
}
PATHS = {name: f"{part}.{name.lstrip('_')}" for part, names in _HELD_BY.items() for name in names.split()}
PATHS["method"] = "methods.default"
# The entries of `settings` that are stored outside `methods.settings`, and their paths.
SETTINGS = {
    "transform": "methods.calibration.corrections",
    "held_out": "report.held_out",
    "observations": "report.observations",
    "filling": "linear.filling",
}
# Properties and methods of a part that the released `Model` has too, and the part of each.
DERIVED = {
    **dict.fromkeys(["layout", "alike_along", "normalisation", "has_channels", "floor"], "domain"),
    **dict.fromkeys(["is_heavy_tailed", "channels_first", "channels_last", "place_features"], "domain"),
    **dict.fromkeys(["has_network", "denoises"], "process"),
}
# The attributes that hold arrays, in the order of the released pytree.
_ARRAYS = (
    "params mean scale sea surrogate forecast_error bandwidth ensemble_weight relaxation marginal projection "
    "tolerance warp settings cycles response auxiliary extreme quantiles joint_error gaussian parts history "
    "correction _seen _forcing _moment"
)


@dataclasses.dataclass(frozen=True, repr=False)
class Arguments:
    """The arguments of `Model(...)`, which `dataclasses.fields` and `dataclasses.replace` see too."""

    params: Any
    mean: Array
    scale: Array
    sea: Array
    surrogate: Surrogate
    forecast_error: Covariance
    bandwidth: Array
    ensemble_weight: Array
    relaxation: Array
    past: int
    future: int
    state_shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    homogeneous: bool
    network: Network | Simulator | Callable[[Any, Array, Array], Array]
    labels: Labels | None = None
    tasks: tuple[str, ...] = ("joint", "future")
    period: tuple[int, ...] | None = None
    marginal: "Model | None" = None
    projection: Array | None = None
    tolerance: Array | None = None
    placement: Placement = dataclasses.field(default=Placement())
    _: dataclasses.KW_ONLY
    warp: Warp | None = None
    settings: dict[str, dict[str, Array]] = dataclasses.field(default_factory=dict)
    cycles: Cycles | None = None
    response: Response | None = None
    auxiliary: Array | None = None
    extreme: Array | None = None
    quantiles: Any = None
    inner_members: int = 0
    shifts: tuple[int, ...] | None = None
    surface: Surface | None = None
    joint_network: Network | None = None
    joint_error: Array | None = None
    tuned: tuple[tuple[str, Any], ...] = ()
    method: str = "transform"
    gaussian: Gaussian | None = None
    parts: Matern | None = None
    covariates: tuple[tuple[str, float, float], ...] = ()
    stations: tuple[str, ...] = ()
    sites: Sites | None = None
    history: dict[str, Array] | None = None
    correction: Any = None
    leading_channels: bool = False
    _seen: Array | None = None
    _forcing: Forcing | None = None
    _moment: tuple[Array, Array | None] | None = None


class Pairs(tuple[tuple[str, Any], ...]):
    """A tuned method's settings as `Model.tuned` shows them. It keeps the `method`, for `replace`."""

    method: Settings

    @classmethod
    def of(cls, method: Settings) -> "Pairs":
        tunable = {name: getattr(method, name) for name in getattr(method, "tunable", ())}
        pairs = cls((tunable | method._given()).items())
        pairs.method = method
        return pairs


class Attributes(Arguments):
    """The base of `Model`. Each of `PATHS` and `DERIVED` is a property, which the loop below adds."""

    domain: Domain
    methods: Methods

    if TYPE_CHECKING:
        layout: Layout
        alike_along: tuple[int, ...]
        normalisation: Normalisation
        has_channels: bool
        floor: Array
        is_heavy_tailed: bool
        has_network: bool
        denoises: tuple[str, ...]
    else:

        @functools.wraps(Arguments.__init__)
        def __init__(self, *arguments: Any, **options: Any) -> None:
            vars(self).update(updated(_blank_parts(), vars(Arguments(*arguments, **options))))

    @property
    def settings(self) -> dict[str, dict[str, Array]]:
        """The calibrated settings: a dict of arrays for each method, under its own name."""
        placed = {name: operator.attrgetter(path)(self) for name, path in SETTINGS.items()}
        return self.methods.settings | {name: entry for name, entry in placed.items() if entry}

    @property
    def tuned(self) -> tuple[tuple[str, Any], ...]:
        """From `jenjoi.calibrate`, pairs of a method's name and the settings that the name then means."""
        return tuple(
            (name, entry.pairs if isinstance(entry, Keywords) else Pairs.of(entry))
            for name, entry in self.methods.tuned.items()
        )

    def channels_first(self, states: Array) -> Array:
        """`(..., *state)` to `(..., channel, *space)`, with the values unchanged."""
        return self.domain.channels_first(states)

    def channels_last(self, fields: Array) -> Array:
        """`(..., channel, *space)` to `(..., *state)`, with the values unchanged."""
        return self.domain.channels_last(fields)

    def place_features(self) -> Array:
        """The network's static inputs, `(feature, *space)`: position, climatology and auxiliary fields."""
        return self.domain.place_features()

    def _digested(self) -> list[Any]:
        """The arrays in their released order, so that a model's digest matches that in older run folders."""
        return [getattr(self, name) for name in _ARRAYS.split()]


for _name, _path in (PATHS | {name: f"{part}.{name}" for name, part in DERIVED.items()}).items():
    if _name not in vars(Attributes):
        setattr(Attributes, _name, property(operator.attrgetter(_path)))


def updated(parts: dict[str, Any], updates: dict[str, Any]) -> dict[str, Any]:
    """A model's `parts` after `updates`, whose names are those of parts or of flat attributes."""
    parts = parts | {name: value for name, value in updates.items() if name in parts}
    for name in [name for name in updates if name not in parts]:
        for path, value in _by_path(name, updates[name]).items():
            part, *within = path.split(".")
            parts[part] = _replaced(parts[part], within, value)
    return parts


def register_with_flax(kind: Any) -> None:
    """Let `flax.serialization` see a model's arrays under their flat names."""

    def to_state(model: "Model") -> dict[str, Any]:
        return {name: serialization.to_state_dict(getattr(model, name)) for name in _ARRAYS.split()}

    def from_state(model: "Model", state: dict[str, Any]) -> "Model":
        target = {name: getattr(model, name) for name in _ARRAYS.split()}
        return model.replace(**serialization.from_state_dict(target, state))

    serialization.register_serialization_state(kind, to_state, from_state)


def _by_path(name: str, value: Any) -> dict[str, Any]:
    if name == "settings":
        others = {key: entry for key, entry in value.items() if key not in SETTINGS}
        return {path: value.get(key, {}) for key, path in SETTINGS.items()} | {"methods.settings": others}
    if name == "tuned":
        return {"methods.tuned": {key: _tuned(entry) for key, entry in dict(value).items()}}
    if name not in PATHS:
        raise TypeError(f"a model has no attribute {name!r} to replace")
    return {PATHS[name]: value}


def _tuned(entry: Any) -> Settings | Keywords:
    if isinstance(entry, Pairs):
        return entry.method
    return entry if isinstance(entry, Settings) else Keywords(tuple(dict(entry).items()))


def _replaced(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    return node.replace(**{path[0]: _replaced(getattr(node, path[0]), path[1:], value)})


def _blank_parts() -> dict[str, Any]:
    def blank(kind: Any) -> Any:
        return kind(*[None for _ in dataclasses.fields(kind)])

    kinds = {"domain": Domain, "linear": Linear, "process": Process, "postprocessing": Postprocessing}
    others = {"methods": Methods(blank(Calibration)), "report": Report(), "placement": None}
    return {name: blank(kind) for name, kind in kinds.items()} | others
