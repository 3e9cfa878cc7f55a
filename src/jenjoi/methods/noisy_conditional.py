"""The variant of EnJoi that the paper's appendix proposes and leaves untried."""

import dataclasses

import jax
from jax import Array

from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.krylov import conjugate_gradients
from jenjoi.methods.enjoi import EnJoi
from jenjoi.model.model import Model

_ITERATIONS = 3


@dataclasses.dataclass(frozen=True)
class NoisyConditional(EnJoi):
    """`EnJoi`, with the climate's prior on the past swapped for the background:

        score = joint score − marginal score of the past + score of N(own past, P + σ² I)

    The appendix has the first two terms, and leaves the background to the guidance. Scaled guidance
    has a fixed size, though, and cannot remove the noise that a past with no prior keeps.

    It needs a model trained with `marginal=True`. For a user's denoiser the marginal is Gaussian.
    """

    def check(self, model: Model) -> None:
        super().check(model)
        if model.has_network and model.marginal is None:
            raise ValueError("NoisyConditional needs a model of the past alone; train with marginal=True")

    def _denoiser(self, model: Model, past: Array) -> Denoiser:
        background = self._background(model, past)
        diagonal = background.diagonal()

        def marginal(noisy: Array, sigma: Array) -> Array:
            if model.marginal is not None:
                return model.marginal.replace(placement=model.placement).denoise(noisy, sigma)
            assert model.surrogate.past is not None
            return model.surrogate.past.apply(
                lambda eigenvalues: eigenvalues / (eigenvalues + sigma**2), noisy
            )

        def denoiser(noisy: Array, sigma: Array) -> Array:
            noisy_past, white = noisy[:, : model.past], self.floor**2 + sigma**2

            def solve(_: object, b: Array) -> Array:
                return conjugate_gradients(
                    lambda v: background.multiply(v) + white * v,
                    b,
                    lambda r: r / (diagonal + white),
                    _ITERATIONS,
                )

            pull = jax.lax.custom_linear_solve(
                lambda v: background.multiply(v) + white * v, past - noisy_past, solve, symmetric=True
            )
            swap = noisy_past + sigma**2 * pull - marginal(noisy_past, sigma)
            return model.denoise(noisy, sigma).at[:, : model.past].add(swap)

        return denoiser
