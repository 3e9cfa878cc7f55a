"""The filters. Each is a frozen dataclass of settings with two pure functions:

    state = method.init(model, initial, members, key)
    state, frames, info = method.step(model, state, window_of_observations)

To write your own, subclass `Method`. A method is a pytree, whose leaves are its floats.
"""

import functools
from collections.abc import Callable

from jenjoi.diffusion import DPS, MMPS, SDA, Evidence, Guidance, Scaled, WarmStart
from jenjoi.methods.autoregressive import CondAR, JointAR
from jenjoi.methods.bootstrap import Bootstrap
from jenjoi.methods.daisi import DAISI
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.enjoi import EnJoi
from jenjoi.methods.ensf import EnSF
from jenjoi.methods.flowdas import FlowDAS
from jenjoi.methods.forcingdas import ForcingDAS
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kalman import Kalman
from jenjoi.methods.kernel import Method
from jenjoi.methods.latent_ensf import LatentEnSF
from jenjoi.methods.letkf import LETKF
from jenjoi.methods.noisy_conditional import NoisyConditional
from jenjoi.methods.particles import CondPF, JointPF
from jenjoi.methods.state import State
from jenjoi.methods.transform.method import Transform
from jenjoi.methods.variational import En4DVar, FourDVar
from jenjoi.model.methods import Keywords
from jenjoi.model.model import Model

__all__ = [
    "DAISI",
    "DPS",
    "LETKF",
    "MMPS",
    "NAMES",
    "SDA",
    "Bootstrap",
    "CondAR",
    "CondPF",
    "En4DVar",
    "EnJoi",
    "EnSF",
    "Evidence",
    "FlowDAS",
    "ForcingDAS",
    "FourDVar",
    "Guidance",
    "Info",
    "JointAR",
    "JointPF",
    "Kalman",
    "LatentEnSF",
    "Method",
    "NoisyConditional",
    "Scaled",
    "State",
    "Transform",
    "diagnose",
    "resolve",
    "sampled_window",
]

_BY_NAME: dict[str, Callable[..., Method]] = {
    "transform": Transform,
    "enjoi": EnJoi,
    "fast_enjoi": functools.partial(EnJoi, sampler=WarmStart()),
    "joint_ar": JointAR,
    "cond_ar": CondAR,
    "joint_pf": JointPF,
    "cond_pf": CondPF,
    "noisy_conditional": NoisyConditional,
    "letkf": LETKF,
    "4dvar": FourDVar,
    "en4dvar": En4DVar,
    "bootstrap": Bootstrap,
    "ensf": EnSF,
    "daisi": DAISI,
    "flowdas": FlowDAS,
    "kalman": Kalman,
    "forcingdas": ForcingDAS,
    "latent_ensf": LatentEnSF,
}
NAMES = tuple(_BY_NAME)


def resolve(method: str | Method | None, *, model: Model | None = None) -> Method:
    """The method of that name, as `model` was calibrated to run it or else at its default settings.

    An instance is returned as it is, and None stands for the model's own method.
    """
    if method is None:
        method = model.methods.default if model else "transform"
    if isinstance(method, Method):
        return method
    tuned = model.methods.tuned if model else {}
    found = tuned.get(method) if isinstance(method, str) else None
    if isinstance(found, Method):
        return found
    if not isinstance(method, str) or method not in _BY_NAME:
        names = list(_BY_NAME | tuned)
        raise ValueError(
            f"unknown method {method!r}; expected one of {names}, or an instance from jenjoi.methods"
        )
    return _BY_NAME[method](**dict(found.pairs if isinstance(found, Keywords) else ()))
