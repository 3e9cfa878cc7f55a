"""The Ensemble Joint Score Filter of Moreau and Lelarge, as published."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.samplers import Denoiser, predictor_corrector
from jenjoi.diffusion.scaled import scaled_guidance
from jenjoi.diffusion.schedule import cosine_schedule
from jenjoi.grid.lengths import Bandwidth
from jenjoi.linalg.dense import positive_inverse
from jenjoi.linalg.ensemble import EnsembleCovariance, anomalies
from jenjoi.linalg.krylov import Linear, conjugate_gradients
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


@dataclasses.dataclass(frozen=True)
class EnJoi(Method):
    """The paper's Algorithms 1 and 2. Each member samples a window from the joint model, guided by

        J = ½ ‖past − its own past‖²_P + ½ ‖y − h(future)‖²_R,
        P = taper ∘ (ensemble covariance of the pasts) + `floor`² I.

    Attributes:
        steps: Solver steps per window. Each takes two forward and two backward passes.
        strength: γ, the size of the scaled guidance.
        langevin_step: τ; 0 leaves the correction out.
        bandwidth: Of the Gaspari-Cohn taper, in cells or as "500 km"; one, or one per space axis.
        time_bandwidth: The same in frames. The paper takes 10 for KS, 1 for Kolmogorov flow, 5 for ARZ.
        floor: σ_min, relative to the model's scale.
        dense_rows: P is factorised if it has at most this many rows, and solved matrix-free otherwise.
        iterations: Conjugate-gradient iterations of the matrix-free solve.
    """

    tunable: ClassVar[tuple[str, ...]] = ("strength", "floor", "bandwidth")

    steps: int = 128
    strength: float = 1.0
    langevin_step: float = 0.25
    bandwidth: Bandwidth = 3.0
    time_bandwidth: float = 10.0
    floor: float = 0.01
    dense_rows: int = 2048
    iterations: int = 3

    def __post_init__(self) -> None:
        self._require(1, "steps", "iterations")
        self._require(0, "strength", "langevin_step")
        self._require(1e-6, "bandwidth", "time_bandwidth", "floor")

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        precision = self._background_precision(model, past)
        observation_cost = jax.grad(lambda x: 0.5 * jnp.sum(likelihood.misfits(x) ** 2 / likelihood.variance))

        def cost_gradient(window: Array) -> Array:
            background = precision(model.sea * (window[:, : model.past] - past))
            return observation_cost(window).at[:, : model.past].add(background)

        guided = scaled_guidance(self._denoiser(model, past), cost_gradient, self.strength)
        shape = (len(past), *model.surrogate.window.shape)
        schedule = jnp.asarray(cosine_schedule(self.steps))
        window = predictor_corrector(guided, key, shape, schedule, self.langevin_step)
        return window, memory, diagnose(likelihood, window)

    def _denoiser(self, model: Model, past: Array) -> Denoiser:
        return model.denoise

    def _background(self, model: Model, past: Array) -> EnsembleCovariance:
        factors = anomalies(past) / math.sqrt(len(past))
        return EnsembleCovariance(
            factors, model.grid, model.grid.in_cells(self.bandwidth), self.time_bandwidth
        )

    def _background_precision(self, model: Model, past: Array) -> Linear:
        covariance, rows = self._background(model, past), past[0].size
        if rows > self.dense_rows:
            diagonal = covariance.diagonal() + self.floor**2
            return lambda x: conjugate_gradients(
                lambda v: covariance.multiply(v) + self.floor**2 * v,
                x,
                lambda r: r / diagonal,
                self.iterations,
            )
        inverse = positive_inverse(covariance.dense() + self.floor**2 * jnp.eye(rows, dtype=past.dtype))
        return lambda x: jnp.matmul(x.reshape(len(x), rows), inverse, precision="highest").reshape(x.shape)
