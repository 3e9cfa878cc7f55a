"""The parts that the diffusion filters are made of: schedules, samplers, evidence and guidance.

A *denoiser* maps (x₀ + σ ε, σ) to an estimate of x₀, on a batch `(member, ...)`. A `Guidance` turns a
denoiser and some `Evidence` into another denoiser, and a `Sampler` draws from any denoiser:

    guided = guidance.guide(model.denoise, evidence)
    windows, path = sampler.sample(guided, key, shape)

Any sampler goes with any guidance, in `EnJoi` and in the paper's baselines.
"""

from jenjoi.diffusion.dps import DPS
from jenjoi.diffusion.evidence import Evidence, background
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.line_search import LineSearch
from jenjoi.diffusion.moment_matching import MMPS
from jenjoi.diffusion.posterior import Guess, sample_posterior
from jenjoi.diffusion.samplers import Denoiser, PredictorCorrector, Sampler, WarmStart
from jenjoi.diffusion.scaled import Scaled
from jenjoi.diffusion.schedule import cosine_schedule
from jenjoi.diffusion.sda import SDA
from jenjoi.linalg.ensemble import EnsembleCovariance

__all__ = [
    "DPS",
    "MMPS",
    "SDA",
    "Denoiser",
    "EnsembleCovariance",
    "Evidence",
    "Guess",
    "Guidance",
    "LineSearch",
    "PredictorCorrector",
    "Sampler",
    "Scaled",
    "WarmStart",
    "background",
    "cosine_schedule",
    "sample_posterior",
]
