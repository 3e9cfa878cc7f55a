"""Ensemble copula coupling: learned marginal distributions, with the rank structure of the analysis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jenjoi.linalg.krylov import ratio
from jenjoi.model.model import Model
from jenjoi.networks.correction import Correction, around, neighbourhood
from jenjoi.networks.quantiles import LEVELS, NORMAL_QUANTILES, QuantileNetwork, surroundings

_REACH = 0.8  # The share of each outermost stratum that is used. A learned tail's end rests on few storms.


def corrected(model: Model, frames: Array) -> Array:
    """Redraw `frames`, `(member, frame, ...)`, from the model's learned quantiles, if it has any."""
    learned = model.postprocessing
    if learned.correction is not None and (reports := learned.seen) is not None:

        def quantiles(mean: Array, spread: Array, number: Array) -> Array:
            seen = around(reports, frames.shape[1], number)
            features = jnp.moveaxis(
                neighbourhood(mean, spread, seen, model.domain.floor, model.sea, model.grid), 0, -2
            )
            found = jnp.sort(jnp.asarray(Correction().apply({"params": learned.correction}, features)))
            return (jnp.moveaxis(found, (-1, -2), (0, 1)) - mean) / (spread + 1e-12)

        members, floor = _coupled(model, frames, quantiles), model.domain.floor
        least = floor + learned.correction["gap"].reshape(-1, *[1] * len(model.space))
        return jnp.where(members > floor, jnp.maximum(members, least), members)
    if learned.quantiles is None:
        return frames

    def former(mean: Array, spread: Array, _: Array) -> Array:
        features = surroundings(mean, spread, model.sea, model.grid)
        found = QuantileNetwork(len(model.sea)).apply({"params": learned.quantiles}, features)
        return jnp.moveaxis(jnp.asarray(found), (-1, -2), (0, 1))

    return _coupled(model, frames, former)


def _coupled(
    model: Model, frames: Array, standard_quantiles: Callable[[Array, Array, Array], Array]
) -> Array:
    """Ensemble copula coupling (Schefzik, Thorarinsdottir and Gneiting 2013) of `(member, frame, ...)`.

    In each cell, the member of rank r out of N takes the learned quantile at (r − ½) / N. So the values
    are a stratified sample of that distribution, and neighbours in space and time keep their order.
    The smallest and the largest member move outwards in their strata, the further the more they stood
    out, or extremes such as a downpour would never be drawn.
    """
    members = len(frames)
    extreme = jnp.inf if model.domain.extreme is None else model.domain.extreme
    draws = np.random.default_rng(0).standard_normal((1000, members))
    largest = (draws.max(axis=1) - draws.mean(axis=1)) / draws.std(axis=1, ddof=1)
    usual, scatter = np.float32(largest.mean()), np.float32(largest.std() + 1e-3)

    def frame(fields: Array, number: Array) -> Array:
        mean, spread = fields.mean(axis=0), fields.std(axis=0, ddof=1)
        ranks = jnp.sum(fields[:, None] > fields, axis=1)
        outlying = _REACH * ndtr((jnp.abs(ratio(fields - mean, spread)) - usual) / scatter)
        within = jnp.select([ranks == 0, ranks == members - 1], [1 - outlying, outlying], 0.5)
        wanted = ndtri(jnp.clip((ranks + within) / members, LEVELS[0], LEVELS[-1]))
        place = jnp.interp(wanted, NORMAL_QUANTILES, np.arange(len(LEVELS), dtype=np.float32))
        below = jnp.minimum(place.astype(int), len(LEVELS) - 2)

        quantiles = standard_quantiles(mean, spread, number)
        low, high = (jnp.take_along_axis(quantiles, index, axis=0) for index in (below, below + 1))
        # A tail that is learned in logarithms must not outdo all that the archive has seen.
        limit = jnp.maximum(extreme, jnp.abs(mean) + spread)
        return jnp.clip(mean + spread * (low + (place - below) * (high - low)), -limit, limit)

    numbered = frames.swapaxes(0, 1), jnp.arange(frames.shape[1])
    return jax.lax.map(lambda pair: frame(*pair), numbered).swapaxes(0, 1)
