"""Scores of an ensemble `(member, time, *state)` against a truth `(time, *state)`, in their own units.

CRPS, skill and spread follow the paper's appendix. Entries where the truth or the ensemble is NaN,
such as land, are left out. `axis` names the axes of the truth to average over: all by default.

`weights`, which broadcast to the truth, weigh that average. By default, the cells of an xarray ensemble count
by their areas if its coordinates show them, and all others alike; `weights=1` gives the plain mean.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

__all__ = [
    "brier",
    "crps",
    "fractions_skill",
    "power_spectrum",
    "rank_histogram",
    "skill",
    "spread",
    "variogram_score",
]

Axes = int | tuple[int, ...] | None


def crps(ensemble: Any, truth: Any, axis: Axes = None, *, weights: Any = None) -> Array:
    """The continuous ranked probability score, mean(Σᵢ |xᵢ − y| / N − Σᵢⱼ |xᵢ − xⱼ| / 2N²)."""
    errors, weights = _errors(ensemble, truth), _weights(ensemble, truth, weights)
    members = len(errors)
    # In sorted order the double sum is a single weighted one.
    factors = (2 * jnp.arange(members) + 1 - members) / members**2
    pairs = jnp.tensordot(factors.astype(errors.dtype), jnp.sort(errors, axis=0), 1, precision="highest")
    return _average(jnp.abs(errors).mean(axis=0) - pairs, errors, axis, weights)


def gaussian_crps(error: Any, std: Any) -> Array:
    """The CRPS of a normal distribution whose mean is off by `error`, for each entry."""
    z = error / jnp.maximum(std, 1e-30)
    return error * (2 * norm.cdf(z) - 1) + std * (2 * norm.pdf(jnp.clip(z, -30, 30)) - np.pi**-0.5)


def skill(ensemble: Any, truth: Any, axis: Axes = None, *, weights: Any = None) -> Array:
    """The root mean square error of the ensemble's mean."""
    errors = _errors(ensemble, truth)
    unit, weights = _unit(errors), _weights(ensemble, truth, weights)
    return unit * jnp.sqrt(_average((errors / unit).mean(axis=0) ** 2, errors, axis, weights))


def spread(ensemble: Any, truth: Any = None, axis: Axes = None, *, weights: Any = None) -> Array:
    """The root of the mean ensemble variance, with divisor N.

    A calibrated ensemble has spread / skill = √((N − 1) / (N + 1)), which is 0.90 for ten members.
    A `truth` only restricts the mean to where it is known.
    """
    errors = _as_array(ensemble) if truth is None else _errors(ensemble, truth)
    unit, weights = _unit(errors), _weights(ensemble, truth, weights)
    return unit * jnp.sqrt(_average((errors / unit).var(axis=0), errors, axis, weights))


def rank_histogram(ensemble: Any, truth: Any) -> Array:
    """How often 0, 1, ..., N members lie below the truth: `(N + 1,)` counts, flat if calibrated.

    A truth that equals some members is shared equally among the ranks that it could take.
    """
    errors = _errors(ensemble, truth)
    errors = errors.reshape(len(errors), -1)
    lowest, highest = jnp.sum(errors < 0, axis=0), jnp.sum(errors <= 0, axis=0)
    share = ~jnp.isnan(errors).any(axis=0) / (highest - lowest + 1)
    ranks = jnp.arange(len(errors) + 1)
    return jax.lax.map(lambda rank: jnp.sum(share * ((lowest <= rank) & (rank <= highest))), ranks)


def brier(ensemble: Any, truth: Any, threshold: float, axis: Axes = None, *, weights: Any = None) -> Array:
    """The Brier score, mean((share of the members above `threshold` − whether the truth is)²)."""
    weights = _weights(ensemble, truth, weights)
    ensemble, truth = _matched(ensemble, truth)
    errors = ensemble - truth
    misses = jnp.mean(ensemble > threshold, axis=0) - (truth > threshold)
    return _average(misses**2 + 0 * errors.sum(axis=0), errors, axis, weights)


def fractions_skill(ensemble: Any, truth: Any, threshold: float, width: int) -> Array:
    """The fractions skill score of Roberts and Lean (2008), 1 − Σ (f − o)² / (Σ f² + Σ o²), for one variable.

    f and o are the shares of the members and of the truth above `threshold`, in each box of `width` cells
    a side that fits in the domain. 1 is perfect, and 0 is no skill.
    """
    ensemble, truth = _matched(ensemble, truth)
    if not 1 <= width <= min(truth.shape[1:], default=0):
        raise ValueError(f"width is {width}; expected a number of cells that fits in {truth.shape[1:]}")
    known, box = ~jnp.isnan(ensemble - truth).all(axis=0), (1, *[width] * (truth.ndim - 1))
    shares = (jnp.mean(ensemble > threshold, axis=0), (truth > threshold).astype(jnp.float32))
    f, o = (jax.lax.reduce_window(known * x, 0.0, jax.lax.add, box, (1,) * len(box), "VALID") for x in shares)
    return 1 - jnp.sum((f - o) ** 2) / jnp.sum(f**2 + o**2)


def variogram_score(
    ensemble: Any, truth: Any, lags: tuple[int, ...] = (1, 2, 4, 8), order: float = 0.5
) -> Array:
    """The variogram score of Scheuerer and Hamill (2015), mean((|yᵢ − yⱼ|ᵖ − mean |xᵢ − xⱼ|ᵖ)²).

    The pairs are the cells of one variable's frame that lie one of the `lags` apart along a space axis,
    and p is the `order`. Unlike CRPS, it notices members that are too rough or too smooth.
    """
    ensemble, truth = _matched(ensemble, truth)
    scores = []
    for axis, lag in itertools.product(range(1 - truth.ndim, 0), lags):
        moved = (jnp.moveaxis(z, axis, -1) for z in (ensemble, truth))
        x, y = (jnp.abs(z[..., lag:] - z[..., :-lag]) ** order for z in moved)
        scores.append(((y - x.mean(axis=0)) ** 2).ravel())
    return jnp.nanmean(jnp.concatenate(scores))


def power_spectrum(fields: Any, axes: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Wavelengths in cells, and the mean power of `fields` at each, in their units squared.

    The last `axes` are space, and the others are averaged over. A field's power is |FFT|² / cells, averaged
    over rings of wavenumber, so that white noise has its variance. NaN counts as the field's mean.
    """
    values, space = np.asarray(_as_array(fields)), tuple(range(-axes, 0))
    known = ~np.isnan(values)
    mean = np.sum(values, space, where=known, keepdims=True) / np.maximum(known.sum(space, keepdims=True), 1)
    power = np.abs(np.fft.fftn(np.where(known, values - mean, 0), axes=space, norm="ortho")) ** 2
    shape = values.shape[-axes:]
    wavenumber = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    rings, kept = np.round(wavenumber * max(shape)).astype(int).ravel(), np.arange(1, max(shape) // 2 + 1)
    sums = np.bincount(rings, power.reshape(-1, rings.size).mean(axis=0))
    return max(shape) / kept, sums[kept] / np.bincount(rings)[kept]


def _unit(values: Array) -> Array:
    """A power of two near the largest of `values`, in which their squares fit float32."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(values)), initial=0, where=jnp.isfinite(values))
    return jnp.ldexp(jnp.ones_like(largest), jnp.frexp(largest)[1] - 1)


def _average(values: Array, errors: Array, axis: Axes, weights: Any) -> Array:
    # Where only some members are NaN the filter has failed, and the score must show it.
    known = ~jnp.isnan(errors).all(axis=0)
    if weights is None:
        return jnp.mean(values, axis=axis, where=known)
    try:
        weights = jnp.broadcast_to(_as_array(weights), values.shape)
    except ValueError:
        raise ValueError(
            f"weights have shape {np.shape(weights)}; expected one that broadcasts to {values.shape}"
        ) from None
    return jnp.sum(weights * values, axis, where=known) / jnp.sum(weights, axis, where=known)


def _weights(ensemble: Any, truth: Any, given: Any) -> Any:
    if not hasattr(ensemble, "dims") or not (given is None or hasattr(given, "dims")):
        return given
    from jenjoi.data.grids.matching import cell_weights

    return cell_weights(ensemble, truth, given)


def _as_array(x: Any) -> Array:
    if isinstance(x, np.ma.MaskedArray):
        x = np.ma.filled(x.astype(float), np.nan)
    x = jnp.asarray(x.values if hasattr(x, "dims") else x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)


def _errors(ensemble: Any, truth: Any) -> Array:
    return jnp.subtract(*_matched(ensemble, truth))


def _matched(ensemble: Any, truth: Any) -> tuple[Array, Array]:
    if hasattr(ensemble, "dims") and hasattr(truth, "dims"):
        from jenjoi.data.grids.matching import matched_truth

        ensemble, truth = matched_truth(ensemble, truth)
    ensemble, truth = _as_array(ensemble), _as_array(truth)
    if ensemble.shape[1:] != truth.shape or not ensemble.ndim:
        raise ValueError(
            f"ensemble has shape {ensemble.shape} and truth {truth.shape}; "
            "expected (members, *shape) and (*shape)"
        )
    return ensemble, truth
