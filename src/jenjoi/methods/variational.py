"""Weak-constraint 4DVar, with a static background covariance or the ensemble's."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jenjoi.grid.lengths import Bandwidth
from jenjoi.linalg.ensemble import EnsembleCovariance, anomalies
from jenjoi.linalg.kalman import LinearObservations, kalman_increment
from jenjoi.linalg.krylov import Linear
from jenjoi.methods.diagnostics import Info, diagnose
from jenjoi.methods.kernel import Method
from jenjoi.model.model import Model
from jenjoi.observations import Likelihood

_SMALLEST_VARIANCE = 1e-6  # A floor on R, below which the solves lose all precision in float32.


@dataclasses.dataclass(frozen=True)
class Variational(Method):
    """Each member finds the past x and the model errors q that minimise, by Gauss-Newton,

        ½ ‖x − its own past‖²_B + ½ ‖q − its own draw‖²_Q + ½ ‖y + its own noise − h(future(x, q))‖²_R.

    The draws sum to zero, so a single member solves the unperturbed problem.

    Attributes:
        outer: Outer loops, each of which linearises the model anew.
        inner: Lanczos iterations for each, with one tangent and one adjoint run apiece.
    """

    needs: ClassVar[tuple[str, ...]] = ()

    outer: int = 2
    inner: int = 20

    def __post_init__(self) -> None:
        self._require(1, "outer")
        self._require(2, "inner")

    def check(self, model: Model) -> None:
        super().check(model)
        first_guess = getattr(model.process.surrogate.regression, "simulator", model.process.network)
        if not getattr(first_guess, "traceable", True):
            raise ValueError(
                f"{type(self).__name__} differentiates the simulator, which is not traceable; "
                "use transform or letkf"
            )

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        errors, noise = jax.random.split(key)
        draws = anomalies(
            jax.random.normal(errors, (len(past), *model.process.forecast_error.shape), jnp.float32)
        )
        noises = jnp.sqrt(likelihood.variance) * anomalies(likelihood.noise(noise, len(past)))
        prior, background = jnp.concatenate([past, draws], axis=1), self.background(model, past)

        def window(control: Array) -> Array:
            start, errors = jnp.split(control, [model.past], axis=1)
            return jnp.concatenate([start, model.dynamics.driven_future(start, errors)], axis=1)

        def covariance(control: Array) -> Array:
            return control.at[:, : model.past].set(
                model.sea * background(model.sea * control[:, : model.past])
            )

        def improve(_: int, control: Array) -> Array:
            predicted, tangent = jax.linearize(lambda c: likelihood.predict(window(c)), control)
            adjoint = jax.linear_transpose(tangent, control)
            variance = jnp.maximum(likelihood.variance, _SMALLEST_VARIANCE)
            operator = LinearObservations(tangent, lambda u: adjoint(u)[0], variance)
            misfits = likelihood.target + noises - predicted + tangent(control - prior)
            return prior + kalman_increment(misfits, covariance, operator, self.inner)

        analysis = window(jax.lax.fori_loop(0, self.outer, improve, prior))
        return analysis, memory, diagnose(likelihood, window(prior))

    def background(self, model: Model, past: Array) -> Linear:
        """The product with the background-error covariance B, on `(member, past, channel, *space)`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class FourDVar(Variational):
    """B is `background_share` times the climate's covariance. Tune that share to the observing network."""

    fewest_members: ClassVar[int] = 1
    tunable: ClassVar[tuple[str, ...]] = ("background_share",)

    background_share: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(0, "background_share")

    def background(self, model: Model, past: Array) -> Linear:
        return model.process.surrogate.window.scaled(self.background_share).last_frames(model.past)


@dataclasses.dataclass(frozen=True)
class En4DVar(Variational):
    """B is the tapered covariance of the members' pasts.

    Attributes:
        bandwidth: The Gaspari-Cohn localisation radius, in cells or as "500 km"; by default the model's.
        inflation: The factor on the pasts' anomalies before each window in which something is seen.
    """

    tunable: ClassVar[tuple[str, ...]] = ("bandwidth", "inflation")

    bandwidth: Bandwidth | None = None
    inflation: float = 1.05

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(1e-6, "bandwidth", "inflation")

    def analyse(
        self, model: Model, past: Array, memory: Any, likelihood: Likelihood, key: Array
    ) -> tuple[Array, Any, Info]:
        excess = jnp.where(likelihood.mask.any(), self.inflation - 1, 0)
        past += excess * anomalies(past)
        window, memory, info = super().analyse(model, past, memory, likelihood, key)
        return window, memory, info._replace(inflation=jnp.float32((1 + excess) ** 2))

    def background(self, model: Model, past: Array) -> Linear:
        calibrated = model.methods.calibration.bandwidth
        bandwidth = calibrated if self.bandwidth is None else model.grid.in_cells(self.bandwidth)
        return EnsembleCovariance(anomalies(past) / math.sqrt(len(past) - 1), model.grid, bandwidth).multiply
