"""The rows of the comparison tables, by name.

A row is a method's name, or for the paper's baselines `method-setting-guidance`, as in joint_ar-v-sda.
The setting is s (steady), v (volatile) or p (large P). `letkf` forecasts with the learned model, and
`letkf-true` with the system's own equation. `my_module:Mine` is a method of one's own, as a class or as an
instance.
"""

import dataclasses
import pkgutil
from typing import Any

from ml_collections import ConfigDict

import jenjoi
from experiments.common import twins
from jenjoi import methods

_SETTINGS: dict[str, dict[str, Any]] = {"s": {}, "v": {"volatile": True}, "p": {"past_std": 0.5}}
_GUIDANCES = {"scaled": methods.Scaled, "sda": methods.SDA, "dps": methods.DPS, "mmps": methods.MMPS}
_AUTHORS = {"enjoi": " (the paper's)", "fast_enjoi": " (this project's)", "transform": " (this project's)"}
_CLIMATE_FRAMES = 500
_OWN = ":"


@dataclasses.dataclass(frozen=True)
class Row:
    """A method with its settings, its model and its ensemble's size."""

    name: str
    method: methods.Method
    model: jenjoi.Model
    members: int

    @property
    def steps(self) -> int | None:
        """The solver steps per window, if it runs the paper's sampler."""
        if _OWN in self.name or getattr(self.method, "sampler", None):
            return None
        return getattr(self.method, "steps", None)

    @property
    def slow(self) -> bool:
        """Whether it runs that sampler, with hundreds of network passes per window."""
        return self.steps is not None


def title(name: str) -> str:
    """The row's name, and whose method it is where that could be mistaken."""
    return name + _AUTHORS.get(name, "")


def row(name: str, system: twins.System, model: jenjoi.Model, config: ConfigDict) -> Row:
    """The row of that name."""
    if name == "letkf-true":
        return _true_equation(system, model, config)
    model = model if config.joint_network else model.without_joint_network()
    if config.joint_error is not None:
        model = model.with_joint_error(config.joint_error)
    if _OWN in name:
        return Row(name, _imported(name), model, config.members)
    base, *variant = name.split("-")
    method = methods.resolve(base)
    members = config.particles if isinstance(method, methods.JointPF | methods.CondPF) else config.members
    if variant == ["calibrated"]:
        return _calibrated(Row(name, method, model, members), base, config)
    settings = dict(config.get("enjoi" if base == "noisy_conditional" else base, {}))
    if Row(name, method, model, members).slow:
        settings["steps"] = config.steps
    if variant:
        if len(variant) != 2 or variant[0] not in _SETTINGS or variant[1] not in _GUIDANCES:
            raise ValueError(
                f"unknown row {name!r}; expected {base}-<{'|'.join(_SETTINGS)}>-<{'|'.join(_GUIDANCES)}>"
            )
        settings |= {**_SETTINGS[variant[0]], "guidance": _GUIDANCES[variant[1]]()}
    if unknown := [setting for setting in settings if not hasattr(method, setting)]:
        raise ValueError(f"row {name!r}: {base} has no setting {unknown[0]}")
    return Row(name, dataclasses.replace(method, **settings), model, members)


def _imported(name: str) -> methods.Method:
    try:
        found = pkgutil.resolve_name(name)
        found = found() if isinstance(found, type) and issubclass(found, methods.Method) else found
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"cannot make the row {name!r}: {error}") from None
    if not isinstance(found, methods.Method):
        raise ValueError(f"{name} is {found!r}; expected a subclass of jenjoi.methods.Method, or an instance")
    return found


def _calibrated(plain: Row, base: str, config: ConfigDict) -> Row:
    """With the settings that `python -m experiments.calibration` found, which the config records."""
    if not (settings := dict(config.get(f"{base}_calibrated", {}))):
        raise ValueError(
            f"{plain.name} needs config.{base}_calibrated, from python -m experiments.calibration"
        )
    model = plain.model.with_joint_error(settings.pop("joint_error", 0))
    method = dataclasses.replace(plain.method, **dict(config.get(base, {})) | settings)
    return Row(plain.name, method, model, plain.members)


def _true_equation(system: twins.System, model: jenjoi.Model, config: ConfigDict) -> Row:
    if system.step is None:
        raise ValueError(f"letkf-true needs the equation of the state, which {system.name} does not have")
    settings, climate = config.true_equation, twins.training_data(system, config, 1, _CLIMATE_FRAMES)
    simulator = jenjoi.from_simulator(
        system.step(config), climate, model.future, noise=settings.noise, periodic=True
    )
    return Row(
        "letkf-true", methods.LETKF(settings.bandwidth, settings.inflation), simulator, settings.members
    )
