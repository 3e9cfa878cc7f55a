"""The variant of EnJoi that the paper's appendix proposes and leaves untried."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import Denoiser
from jenjoi.linalg.dense import eigh
from jenjoi.methods.enjoi import EnJoi
from jenjoi.model.model import Model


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
        if model.dynamics.past_denoiser() is None:
            raise ValueError("NoisyConditional needs a model of the past alone; train with marginal=True")

    def prior_denoiser(self, model: Model, past: Array) -> Denoiser:
        solve, marginal = self._background_solver(model, past), model.dynamics.past_denoiser()
        assert marginal is not None

        def swapped(noisy: Array, sigma: Array) -> Array:
            noisy_past = noisy[:, : model.past]
            pull = solve(past - noisy_past, self.floor**2 + sigma**2)
            swap = noisy_past + sigma**2 * pull - marginal(noisy_past, sigma)
            return model.denoise(noisy, sigma).at[:, : model.past].add(swap)

        return swapped

    def _background_solver(self, model: Model, past: Array) -> Callable[[Array, Array], Array]:
        """The function (x, w) ↦ (taper ∘ ensemble covariance + w I)⁻¹ x."""
        background, rows = self.past_covariance(model, past), past[0].size
        if self._factorises(past):
            # One decomposition serves every noise level.
            values, vectors = eigh(background.dense())

            def exact(x: Array, white: Array) -> Array:
                along = jnp.matmul(x.reshape(len(x), rows), vectors, precision="highest")
                along /= jnp.maximum(values, 0) + white
                return jnp.matmul(along, vectors.T, precision="highest").reshape(x.shape)

            return exact

        def iterative(x: Array, white: Array) -> Array:
            return jax.lax.custom_linear_solve(
                lambda v: background.multiply(v) + white * v,
                x,
                lambda _, b: background.solve(b, white, self.iterations),
                symmetric=True,
            )

        return iterative
