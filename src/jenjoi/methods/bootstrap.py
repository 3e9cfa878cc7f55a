"""The bootstrap particle filter (Gordon, Salmond and Smith 1993)."""

import dataclasses
from typing import Any, ClassVar

import jax
from jax import Array

from jenjoi.diffusion.guidance import Evidence
from jenjoi.methods.diagnostics import Info, diagnose, log_normaliser
from jenjoi.methods.forecast import sampled_window
from jenjoi.methods.kernel import Method
from jenjoi.methods.resampling import effective_size, parents
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood


@dataclasses.dataclass(frozen=True)
class Bootstrap(Method):
    """Forecasts each member with a random model error, and resamples by the likelihood.

    It is exact in the limit, and needs exponentially many members in the number of observations.
    Without model error, resampled copies never separate, and the ensemble collapses.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    _takes_any_density: ClassVar[bool] = True

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        noise, choice = jax.random.split(key)
        forecast = sampled_window(model, past, noise)
        log_weights = -Evidence(likelihood.misfits, likelihood.variance).costs(forecast)
        peak = log_normaliser(likelihood, likelihood.variance)
        if likelihood.log_density is not None:
            log_weights, peak = jax.vmap(likelihood.log_density)(likelihood.predict(forecast)), 0 * peak
        info = diagnose(likelihood, forecast).plus(
            effective_size=effective_size(log_weights),
            log_likelihood=peak + jax.nn.logsumexp(log_weights, b=1 / len(past)),
        )
        return forecast[parents(choice, log_weights)], memory, info
