"""Any sampler with any guidance: from pure noise, or from a guess."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.evidence import Evidence, correlated
from jenjoi.diffusion.guidance import Guidance
from jenjoi.diffusion.samplers import Denoiser, Sampler


class Guess(NamedTuple):
    """Where a warm sampler starts: `samples`, `(member, ...)`, and the scalar size of their `error`."""

    samples: Array
    error: Array | float


def sample_posterior(
    sampler: Sampler,
    guidance: Guidance,
    denoiser: Denoiser,
    evidence: Evidence,
    key: Array,
    start: tuple[int, ...] | Guess,
) -> Array:
    """Draw from `denoiser` given `evidence`. `start` is the shape of the draws, or a `Guess` at them.

    Samplers and guidances expect a prior with a mean of about 0 and a variance of about 1. With a guess they
    work on (x − guess) / error, for which that holds, so their settings mean the same at any size of error.
    """
    if not isinstance(start, Guess):
        if sampler.warm:
            raise ValueError(f"{type(sampler).__name__} starts from a forecast, and here there is none")
        return sampler.sample(guidance.guide(denoiser, evidence), key, start)[0]
    guess, error = start

    def standard_denoiser(noisy: Array, sigma: Array) -> Array:
        return (denoiser(guess + error * noisy, error * sigma) - guess) / error

    standard_evidence = correlated(
        lambda clean: evidence.misfits(guess + error * clean) / error,
        jnp.asarray(evidence.variance / error**2),
        lambda x: evidence.times_covariance(x) / error**2,
        lambda x, extra: error**2 * evidence.weighted(x, error**2 * extra),
    )
    guided = guidance.guide(standard_denoiser, standard_evidence)
    return guess + error * sampler.sample(guided, key, guess.shape)[0]
