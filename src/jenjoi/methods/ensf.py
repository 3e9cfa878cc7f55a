"""The ensemble score filter (Bao, Zhang and Zhang 2025)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.diffusion.guidance import Evidence
from jenjoi.linalg.krylov import ratio
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method, State
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

# Its authors' constants are in the units of Lorenz-96, whose standard deviation this is.
_UNIT = 3.64
_LARGEST_SCORE = 1000.0


@dataclasses.dataclass(frozen=True)
class EnSF(Method):
    """Each member runs a reverse diffusion to its own forecast x, along the score

        −(z − α x) / β² + (1 − t) ∇log p(y | z),   α = 1 − (1 − ε_a) t,   β² = ε_b + (1 − ε_b) t.

    It needs only a forecast, and corrects no cell that is not observed.

    With so small an ε_b, a filter that has lost the truth cannot recover. After a cold start, which the
    authors do not have, ε_b is therefore at least the innovations' variance beyond the ensemble's and R.

    Attributes:
        steps: Euler-Maruyama steps from t = 1 to 0.
        shrinkage: ε_a, the value of α at t = 1.
        blur: ε_b, the variance that is left around each forecast, where the climate's is 3.64².
        strength: A factor on the likelihood's score; 0 turns the guidance off.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    tunable: ClassVar[tuple[str, ...]] = ("blur", "strength")

    steps: int = 200
    shrinkage: float = 0.5
    blur: float = 0.025
    strength: float = 1.0

    def __post_init__(self) -> None:
        self._require(1, "steps")
        self._require(0, "strength")
        self._require(1e-6, "shrinkage", "blur", at_most=1)

    def init(self, model: Model, initial: Array | None, members: int, key: Array) -> State:
        return super().init(model, initial, members, key).replace(memory=jnp.bool_(initial is None))

    def initial_memory(self, model: Model, window: Array) -> Array:
        """Whether the run started cold."""
        return jnp.bool_(False)

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        keys = jax.random.split(key, 2 + self.steps)
        evidence = Evidence(likelihood.misfits, likelihood.variance)
        forecast = sampled_window(model, past, keys[0])[:, model.past :]
        pull = jax.grad(lambda z: -self.strength * evidence.costs(z / _UNIT).sum())

        misfits = likelihood.misfits(forecast)
        excess = jnp.sum(
            misfits.mean(axis=0) ** 2 - misfits.var(axis=0) - likelihood.mask * likelihood.variance
        )
        shown = jnp.clip(_UNIT**2 * ratio(excess, likelihood.mask.sum()), self.blur, 1)
        blur = jnp.where(memory, shown, self.blur)

        def step(z: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
            t, key = inputs
            alpha, variance = 1 - (1 - self.shrinkage) * t, blur + (1 - blur) * t
            drift = -(1 - self.shrinkage) / alpha
            diffusion = (1 - blur - 2 * drift * variance) / self.steps
            score = (alpha * _UNIT * forecast - z) / variance + (1 - t) * pull(z)
            z += diffusion * jnp.clip(score, -_LARGEST_SCORE, _LARGEST_SCORE) - drift * z / self.steps
            return z + jnp.sqrt(diffusion) * jax.random.normal(key, z.shape, z.dtype), None

        start = jax.nn.standardize(jax.random.normal(keys[1], forecast.shape, jnp.float32), axis=0)
        times = jnp.linspace(1, 0, self.steps, endpoint=False, dtype=jnp.float32)
        future = jax.lax.scan(step, start, (times, keys[2:]))[0] / _UNIT
        return jnp.concatenate([past, future], axis=1), memory, diagnose_forecast(likelihood, forecast)
