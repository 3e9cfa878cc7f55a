"""The ensemble score filter in a latent space, after Latent-EnSF (Si and Chen)."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.linalg.dense import eigh, positive_inverse
from jenjoi.linalg.ensemble import anomalies, centred
from jenjoi.methods.diagnostics import Info, diagnose_forecast
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


@dataclasses.dataclass(frozen=True)
class LatentEnSF(Method):
    """Encodes the forecasts and the observations into one latent space, in which every coordinate is then
    observed, and runs a reverse diffusion there. So, unlike `EnSF`, it corrects cells that are not seen.

    It is built from a second-hand account, and differs in two ways. Both encoders are linear, where the
    original trains a pair of variational autoencoders: the state's is the climate's principal components, and
    the observations' is the best linear estimate of those. And the prior's score is that of a Gaussian with
    the members' mean and variance in each coordinate, so that the guided score is exact.

    Attributes:
        rank: The number of latent coordinates.
        steps: Steps of the reverse diffusion.
        inflation: The factor on the forecast's latent anomalies.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    tunable: ClassVar[tuple[str, ...]] = ("inflation",)

    rank: int = 64
    steps: int = 32
    inflation: float = 1.1

    def __post_init__(self) -> None:
        self._require(1, "rank", "steps")
        self._require(1e-6, "inflation")

    def initial_memory(self, model: Model, window: Array) -> Array:
        """The decoder, `(rank, past + future, channel, *space)`, of coordinates of unit variance."""
        samples = model.sea * model.process.surrogate.window.sample(jax.random.key(0), count := 4 * self.rank)
        flat = samples.reshape(count, -1)
        vectors = eigh(jnp.matmul(flat, flat.T, precision="highest"))[1][:, -min(self.rank, flat.shape[1]) :]
        return jnp.tensordot(vectors.T, samples, 1, precision="highest") / count**0.5

    def analyse(
        self, model: Model, past: Array, memory: Array, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        keys, decoder = jax.random.split(key, 3), memory.reshape(len(memory), -1)
        forecast = sampled_window(model, past, keys[0])
        misfits, operator = likelihood.around(forecast[:, model.past :])
        with jax.default_matmul_precision("highest"):
            sizes = jnp.sum(decoder**2, axis=1)
            latent = anomalies(forecast).reshape(len(past), -1) @ decoder.T / (sizes + 1e-6 * sizes.max())
            rows = (operator.forward(memory[:, model.past :]) / jnp.sqrt(operator.variance)).reshape(
                len(memory), -1
            )
            covariance = positive_inverse(jnp.eye(len(rows), dtype=jnp.float32) + rows @ rows.T)
            encoded = covariance @ rows @ (misfits.mean(axis=0) / jnp.sqrt(operator.variance)).ravel()

        # With d the diagonal of `covariance`, a coordinate z is encoded as (1 − d) z + N(0, d (1 − d)).
        spread, left = self.inflation**2 * latent.var(axis=0, ddof=1) + 1e-12, jnp.diag(covariance)
        variance = 1 / (1 / spread + (1 - left) / left)
        mean, levels = variance * encoded / left, jnp.geomspace(10.0, 1e-3, self.steps + 1, dtype=jnp.float32)

        def step(z: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            """One step of the probability-flow ODE, which keeps the members' order in each coordinate."""
            before, after = (variance + level**2 * spread for level in pair)
            return mean + (z - mean) * jnp.sqrt(after / before), None

        start = (
            mean
            + self.inflation * latent * levels[0]
            + jnp.sqrt(variance) * centred(jax.random.normal(keys[1], latent.shape, jnp.float32))
        )
        found = jax.lax.scan(step, start, (levels[:-1], levels[1:]))[0]
        analysis = forecast + jnp.tensordot(found - latent, memory, 1, precision="highest")
        return analysis, memory, diagnose_forecast(likelihood, forecast)
