"""Members whose values come from learned distributions, and whose patterns from a Kalman ensemble."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jenjoi.model.model import Model
from jenjoi.networks.quantiles import NORMAL_QUANTILES, QuantileNetwork, surroundings


def coupled(model: Model, frames: Array) -> Array:
    """Ensemble copula coupling (Schefzik, Thorarinsdottir and Gneiting 2013) of `(member, frame, ...)`.

    In each cell, the member of rank r out of N takes the learned quantile at (r − ½) / N. So the values
    are a stratified sample of that distribution, and neighbours in space and time keep their order.
    """
    members, network = len(frames), QuantileNetwork(len(model.mean))
    wanted = ndtri((np.arange(members) + 0.5) / members)
    basis = np.eye(len(NORMAL_QUANTILES))
    reading = np.stack([np.interp(wanted, NORMAL_QUANTILES, column) for column in basis]).astype(np.float32)
    beyond = (wanted - np.clip(wanted, *NORMAL_QUANTILES[[0, -1]])).astype(np.float32)

    def frame(fields: Array) -> Array:
        mean, spread = fields.mean(axis=0), fields.std(axis=0, ddof=1)
        levels = network.apply({"params": model.quantiles}, surroundings(mean, spread, model.sea, model.grid))
        levels = jnp.matmul(jnp.asarray(levels), reading, precision="highest") + beyond
        ranks = jnp.sum(fields[:, None] > fields, axis=1)
        return mean + spread * jnp.take_along_axis(jnp.moveaxis(levels, (-1, -2), (0, 1)), ranks, axis=0)

    return jax.lax.map(frame, frames.swapaxes(0, 1)).swapaxes(0, 1)
