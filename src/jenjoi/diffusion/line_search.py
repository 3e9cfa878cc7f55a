"""The direction of scaled guidance, with the length that minimises the cost. It is this project's."""

import dataclasses

import jax
from jax import Array

from jenjoi.diffusion.evidence import Evidence
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.krylov import dot, normalised, ratio


@dataclasses.dataclass(frozen=True)
class LineSearch(Guidance):
    """Moves the estimate along g, the gradient of J(D(x)), to the lowest J on that line:

        D ← D − `strength` · (gᵀ ∇J) / ‖H g‖²_C · g

    A step of fixed size overshoots the minimum, and only many shrinking steps average that out. This one
    suits a sampler with few steps. It needs no more network passes, and H is the tangent of h.
    """

    strength: float = 1.0

    def __post_init__(self) -> None:
        self._require(0, "strength")

    def guide(self, denoiser: Denoiser, evidence: Evidence) -> Denoiser:
        def guided(noisy: Array, sigma: Array) -> Array:
            clean, pull_back = jax.vjp(lambda x: denoiser(x, sigma), noisy)
            slope = evidence.gradient(clean)
            direction = normalised(pull_back(slope)[0])
            change = jax.jvp(evidence.misfits, (clean,), (direction,))[1]
            curvature = dot(change, evidence.weighted(change)).reshape(-1, *[1] * (clean.ndim - 1))
            return clean - self.strength * ratio(dot(slope, direction), curvature) * direction

        return guided
