"""The process model: the dynamics, their model error and their forcing."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jenjoi.linalg.covariance import Covariance
from jenjoi.model.dynamics import JOINT_NETWORK
from jenjoi.model.forcing import Cycles, Forcing, Response
from jenjoi.model.simulator import Simulation, Simulator
from jenjoi.model.surrogate import Surrogate
from jenjoi.networks.base import Network
from jenjoi.runtime.arrays import is_traced, require_positive

if TYPE_CHECKING:
    from jenjoi.model.model import Model


class Process(struct.PyTreeNode):
    """A network, a user's denoiser or a simulator, with its surrogate, its model error and its forcing.

    `Model.dynamics` makes forecasts and denoisers of it.

    Attributes:
        network: The architecture, or what was given to `jenjoi.from_denoiser` or `jenjoi.from_simulator`.
        params: The network's weights.
        past, future: The numbers of frames in a window's two parts.
        surrogate: The Gaussian model that the network corrects.
        forecast_error: The model error Q: the covariance of future − forecast, sized on held-out windows.
        tasks: What the network denoises: whole windows ("joint"), the "future" given the past, or both.
        marginal: A model of the past frames alone, which `noisy_conditional` needs.
        joint_network: From `jenjoi.train_joint`, the architecture that denoises whole windows in the place
            of `network`'s joint head.
        joint_error: The share of the climate's covariance that `Model.denoise` allows as model error; see
            `Model.with_joint_error`.
        cycles: The forecast's seasonal and diurnal bias and error size, if the archive showed any.
        response: The forecast's linear response to auxiliary fields that vary in time.
        forcing: Within one window, what `cycles` and `response` add to the forecast.
        moment: Within one window, a simulator's frame number and auxiliary inputs.
    """

    network: Network | Simulator | Callable[[Any, Array, Array], Array] = struct.field(pytree_node=False)
    params: Any
    past: int = struct.field(pytree_node=False)
    future: int = struct.field(pytree_node=False)
    surrogate: Surrogate
    forecast_error: Covariance
    tasks: tuple[str, ...] = struct.field(pytree_node=False, default=("joint", "future"))
    marginal: "Model | None" = None
    joint_network: Network | None = struct.field(pytree_node=False, default=None)
    joint_error: Array | None = None
    cycles: Cycles | None = None
    response: Response | None = None
    forcing: Forcing | None = None
    moment: tuple[Array, Array | None] | None = None

    @property
    def has_network(self) -> bool:
        """Whether the dynamics are a trained network, and not a user's denoiser or simulator."""
        return isinstance(self.network, Network)

    @property
    def denoises(self) -> tuple[str, ...]:
        """What the model can denoise: its `tasks`, and with a user's denoiser the "future" by guidance."""
        return ("joint", "future") if self.tasks and not self.has_network else self.tasks

    def during(self, frame: Array | int, auxiliary: Array | None = None) -> "Process":
        """The process within one window; see `Model.during`."""
        if isinstance(self.network, Simulator):
            return self.replace(moment=(jnp.asarray(frame), auxiliary))
        response = None if auxiliary is None else self.response
        if self.cycles is None and response is None:
            return self
        bias, factor = (0.0, jnp.float32(1)) if self.cycles is None else self.cycles.at(jnp.asarray(frame))
        error = (self.forecast_error if response is None else response.error).scaled(jnp.mean(factor**2))
        forcing = Forcing(bias, response, auxiliary)
        return self.replace(cycles=None, response=None, forecast_error=error, forcing=forcing)

    def conditional(self) -> "Process":
        """The process without the layers that denoise whole windows."""
        if "future" not in self.tasks:
            raise ValueError("this model has no conditional part; expected one from jenjoi.train")
        params = {name: layer for name, layer in self.params.items() if not name.startswith("joint_")}
        return self.replace(
            params=params, tasks=("future",), marginal=None, joint_network=None, joint_error=None
        )

    def with_parameters(self, params: Any = None, *, noise: Any = None) -> "Process":
        """The process with new `params`, or a simulator's new `noise`; see `Model.with_parameters`."""
        guess, simulated = self.surrogate.regression, isinstance(self.network, Simulator)
        if noise is not None:
            if not simulated or not (is_traced(self.params) or np.any(self.params["noise"])):
                raise ValueError("noise can be changed for a simulator that was made with some")
            factor = jnp.mean(jnp.square(noise)) / jnp.mean(self.params["noise"] ** 2)
            noisy = self.replace(params=self.params | {"noise": jnp.asarray(noise, jnp.float32)})
            return noisy.replace(forecast_error=self.forecast_error.scaled(factor)).with_parameters(params)
        if params is None:
            return self
        old = (
            self.params.get("parameters")
            if simulated
            else guess.params
            if isinstance(guess, Simulation)
            else self.params
        )
        if jax.tree.structure(params) != jax.tree.structure(old):  # type: ignore[operator]
            raise ValueError(
                f"params has the structure {jax.tree.structure(params)}; expected {jax.tree.structure(old)}"
            )
        params = jax.tree.map(jnp.asarray, params)
        if isinstance(guess, Simulation):
            return self.replace(surrogate=self.surrogate.replace(regression=guess.replace(params=params)))
        return self.replace(params=self.params | {"parameters": params} if simulated else params)

    def with_joint_error(self, share: float) -> "Process":
        """The process with a `joint_error` of `share`, or with none if that is 0."""
        if share == 0:
            return self.replace(joint_error=None)
        require_positive(share, "share")
        if "joint" not in self.tasks:
            raise ValueError("this model has no joint head; expected one from jenjoi.train or from_denoiser")
        return self.replace(joint_error=jnp.float32(share))

    def without_joint_network(self) -> "Process":
        """The process without its `joint_network` and the `joint_error` that was tuned for it."""
        if self.joint_network is None:
            return self
        params = {name: layer for name, layer in self.params.items() if name != JOINT_NETWORK}
        return self.replace(params=params, joint_network=None, joint_error=None)

    def trusting(self, share: float) -> "Process":
        """The process with the network's correction to the first guess scaled by `share`."""
        head = jax.tree.map(lambda x: share * x, self.params["future_out"])
        return self.replace(params={**self.params, "future_out": head})

    def without_idle_head(self) -> "Process":
        """The process without the forecast's last layer if that is zero, so that no network is compiled."""
        head = jax.tree.leaves(self.params.get("future_out")) if self.has_network else []
        if not head or is_traced(head) or any(np.asarray(x).any() for x in head):
            return self
        return self.replace(params={name: x for name, x in self.params.items() if name != "future_out"})
