"""What every kind of guidance has in common. Each kind has a file beside this one."""

import dataclasses

from jenjoi.diffusion.evidence import Evidence as Evidence
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.runtime.settings import Settings


@dataclasses.dataclass(frozen=True)
class Guidance(Settings):
    """A way to condition a denoiser on evidence. Subclasses hold their settings, and define `guide`."""

    def __post_init__(self) -> None:
        """A subclass checks its settings here."""

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        """The denoiser of x₀ given `evidence` as well."""
        raise NotImplementedError


def require_guidance(guidance: object) -> None:
    if not isinstance(guidance, Guidance):
        raise ValueError(f"guidance is {guidance!r}; expected SDA(), Scaled(), DPS(), MMPS() or your own")
