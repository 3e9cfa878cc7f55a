"""The space-time Matérn kernel, fitted by maximum composite likelihood on blocks of nearby reports."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.spatial import KDTree

from jenjoi.gaussian.base import JITTER, Reports
from jenjoi.gaussian.matern import CONSTANT, Matern
from jenjoi.gaussian.trend import Trend, design, harmonics
from jenjoi.linalg.dense import positive_inverse
from jenjoi.model.model import Model
from jenjoi.runtime.compilations import quickly_compiled
from jenjoi.training.archive.dataset import Dataset
from jenjoi.training.budget import Budget

_BLOCK, _STEPS, _RATE = 288, 500, 0.12
_THINNING = 8  # The ratio of the densities of reports at successive scales of a block.
_FIRST_NOISE, _LEAST_NOISE = 0.1**2, 0.003**2
_MOST_REPORTS, _MOST_PLACES = 2**19, 2**12
_BURST = 8  # Frames in a row, which show how the field changes in time.
_APART = 10_000  # Frames between two runs.


class Points(NamedTuple):
    """Reports as flat arrays. `numbers` date them; `frames` set runs far apart, to be independent."""

    channels: np.ndarray
    numbers: np.ndarray
    frames: np.ndarray
    places: np.ndarray
    values: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, kernel: Matern, runs: list[Reports], firsts: list[int]) -> "Points":
        """The reports of `runs`, each `(time, report)`, which begin at the frame numbers `firsts`.

        Of too many reports it keeps bursts of frames, spread evenly so that all seasons count.
        """
        found, cells = [], len(kernel.places)
        masks = [np.asarray(run.mask) for run in runs]
        every = math.ceil(sum(map(np.sum, masks)) / _MOST_REPORTS) or 1
        filled = np.concatenate([mask.any(axis=1) for mask in masks])
        bursts = np.split((np.cumsum(filled) - 1) // _BURST, np.cumsum(list(map(len, masks))))
        starts = np.cumsum([0, *(len(mask) + _APART for mask in masks)])
        for index, (run, first) in enumerate(zip(runs, firsts, strict=True)):
            seen = np.nonzero(masks[index] & (bursts[index] % every == 0)[:, None])
            nearest, values, variances = (
                np.asarray(x)[seen] for x in (run.cells[..., 0], run.values, run.variance)
            )
            places = (
                np.asarray(kernel.places)[nearest % cells]
                if run.places is None
                else np.asarray(run.places)[seen]
            )
            frames = starts[index] + seen[0]
            variances = variances - np.asarray(run.unresolved)[seen]
            found.append((nearest // cells, first + seen[0], frames, places, values, variances))
        return cls(*map(np.concatenate, zip(*found, strict=True)))


def fitted_kernel(
    guess: Matern, points: Points, cycles: list[float], noise_known: bool, budget: Budget
) -> tuple[Trend, Matern, np.ndarray]:
    """The trend, the kernel of the anomalies, and each channel's observation error variance."""
    cells = np.asarray(guess.places)
    covariates = cells[:, guess.axes :]
    longest = _longest_range(cells[:, : guess.axes], points.places[:, : guess.axes])
    # All channels must have the same harmonics, so the whole record's span decides which.
    spanned = [cycle for cycle in cycles if np.ptp(points.numbers) >= 2 * cycle]
    all_waves, kernels, noises = [], [], []
    for channel in range(len(guess.memory)):
        own = Points(*(x[points.channels == channel] for x in points))
        given = np.column_stack([np.ones(len(own.values)), own.places[:, guess.axes :]])
        slopes = np.linalg.lstsq(given, own.values)[0]
        rest = own.values - given @ slopes
        numbers, index = np.unique(own.numbers, return_inverse=True)
        means = (np.bincount(index, rest) / np.bincount(index))[:, None]
        periods, waves, _ = harmonics(means, numbers, spanned, fewest=0)
        rest = rest - (design(periods, own.numbers) @ waves)[:, 0]
        waves = waves + np.zeros(len(covariates))
        waves[0] += slopes[0] + covariates @ slopes[1:]
        all_waves.append(waves)

        size = max(float(rest.var()), _LEAST_NOISE)
        own = own._replace(values=rest / math.sqrt(size), variances=noise_known * own.variances / size)
        first = guess.of(channel).replace(places=None)
        kernel, noise = _maximised(first, own, guess.axes, noise_known, longest, budget)
        drift = jnp.float32(np.sum(slopes[1:] ** 2) / max(len(slopes) - 1, 1))
        kernels.append(kernel.replace(variances=size * kernel.variances, drift=drift))
        noises.append(max(size * noise, _LEAST_NOISE))
    trend = Trend(periods, jnp.asarray(np.hstack(all_waves), jnp.float32), jnp.zeros(len(waves), jnp.float32))
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *kernels).replace(places=guess.places)
    return trend, stacked, np.array(noises)


def _longest_range(cells: np.ndarray, reports: np.ndarray) -> float:
    """The longest correlation range: ∞, or half the reports' span if a cell is over a span from them."""
    cells, reports = (x[:: 1 + len(x) // _MOST_PLACES] for x in (cells, np.unique(reports, axis=0)))
    span = max(float(np.linalg.norm(np.ptp(reports, axis=0))), 1)
    return span / 2 if KDTree(reports).query(cells)[0].max() > span else math.inf


def _unconstrained(kernel: Matern, noise: float) -> tuple[Matern, Array]:
    """The parameters as the optimiser sees them: logarithms, or the arcsinh of signed ones."""
    signed = {"shear": kernel.shear, "velocity": kernel.velocity}
    logs = jax.tree.map(jnp.log, kernel.replace(**dict.fromkeys(signed)))
    return logs.replace(**jax.tree.map(jnp.arcsinh, signed)), jnp.log(jnp.float32(noise))


def _constrained(logs: Matern, noise: Array) -> tuple[Matern, Array]:
    signed = {"shear": logs.shear, "velocity": logs.velocity}
    return jax.tree.map(jnp.exp, logs).replace(**jax.tree.map(jnp.sinh, signed)), jnp.exp(noise)


def _confined(logs: Matern, longest: float) -> Matern:
    """The kernel made safe to extrapolate: isotropic, at rest, no constant term, no range over `longest`."""
    variances = jnp.where(np.arange(logs.variances.shape[-1]) == CONSTANT, math.log(1e-20), logs.variances)
    plain = jax.tree.map(
        jnp.zeros_like, {"stretch": logs.stretch, "shear": logs.shear, "velocity": logs.velocity}
    )
    return logs.replace(range=jnp.minimum(logs.range, math.log(longest)), variances=variances, **plain)


def _maximised(
    guess: Matern, points: Points, axes: int, noise_known: bool, longest: float, budget: Budget
) -> tuple[Matern, float]:
    """One channel's kernel and noise variance, by Adam on one block of reports per step."""
    first = _unconstrained(guess, _FIRST_NOISE)
    logs, state = first, _optimiser().init(first)
    for block in _blocks(points, axes):
        frames = (points.frames[block] - points.frames[block[0]]).astype(np.float32)
        data = [x[block].astype(np.float32) for x in (points.places, points.values, points.variances)]
        stepped = quickly_compiled(_step)(logs, state, first, np.float32(not noise_known), frames, *data)
        logs, state = jax.block_until_ready(stepped)
        if math.isfinite(longest):
            logs = _confined(logs[0], longest), logs[1]
        if budget.left() < 0:
            break
    kernel, noise = _constrained(*logs)
    return kernel, float(noise)


def _blocks(points: Points, axes: int) -> list[np.ndarray]:
    """One block of reports per step: those nearest a random one, in the data and in ever thinner samples."""
    random, positions = np.random.default_rng(0), points.places[:, :axes]
    size, order = min(_BLOCK, len(positions)), random.permutation(len(positions))
    # One time step counts as far as the median distance between neighbouring reports of a frame.
    crowded = np.unique(positions[points.frames == points.frames[order[0]]], axis=0)
    pace = np.median(KDTree(crowded).query(crowded[:1000], [2])[0]) if len(crowded) > 1 else 1.0
    where = np.column_stack([positions, pace * points.frames])
    levels = max(1, 1 + math.ceil(math.log(len(where) / size, _THINNING)))
    centres, blocks = where[random.choice(len(where), _STEPS)], []
    samples = [order[:: _THINNING**level] for level in range(levels)]
    near = [own[KDTree(where[own]).query(centres, range(1, 1 + min(size, len(own))))[1]] for own in samples]
    # The finest scale gets half of a block.
    ranks = np.concatenate(
        [np.arange(x.shape[1]) * (max(levels - 1, 1) if i else 1) for i, x in enumerate(near)]
    )
    for row in np.hstack(near)[:, np.argsort(ranks, kind="stable")]:
        blocks.append(row[np.sort(np.unique(row, return_index=True)[1])[:size]])
    return blocks


def _optimiser() -> optax.GradientTransformation:
    return optax.chain(optax.zero_nans(), optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS), b2=0.99))


def _step(
    logs: Any,
    state: Any,
    first: Any,
    fits_noise: Array,
    frames: Array,
    places: Array,
    values: Array,
    variances: Array,
) -> tuple[Any, Any]:
    def covariance(logs: Any) -> Array:
        kernel, noise = _constrained(*logs)
        shared = kernel.between(places[:, None], places, frames[:, None] - frames)
        return shared + jnp.diag(variances + fits_noise * noise + JITTER * kernel.between(places, places))

    matrix, pullback = jax.vjp(covariance, logs)
    inverse = positive_inverse(matrix)
    weights = jnp.matmul(inverse, values, precision="highest")
    (gradient,) = pullback((inverse - jnp.outer(weights, weights)) / 2)
    # A wide log-normal prior holds unidentifiable parameters, such as a single image's time scale.
    gradient = jax.tree.map(lambda g, x, x0: g + (x - x0) / 10**2, gradient, logs, first)
    updates, state = _optimiser().update(gradient, state)
    return optax.apply_updates(logs, updates), state


def channel_means(field: Array, sea: Array) -> np.ndarray:
    """Each channel's mean over its sea, of a `field` `(channel, *space)`."""
    return np.array([np.asarray(values)[wet].mean() for values, wet in zip(field, sea, strict=True)])


def with_kernel(model: Model, dataset: Dataset, budget: Budget) -> Model:
    """`model` with its Matérn kernel fitted to a clean archive, for covariances between any places."""
    assert model.linear.parts is not None
    frames = max(dataset.window, _MOST_REPORTS // model.sea.size)
    fields = np.where(dataset.known[:frames], dataset.fields[:frames], np.nan)
    # The kernel interpolates the values themselves, so each cell's own normalisation is undone.
    values = np.asarray(model.domain.mean + model.domain.scale * fields).reshape(*fields.shape[:2], -1)
    unit = channel_means(model.domain.scale, model.sea)
    values = (values - np.nanmean(values, axis=(0, 2), keepdims=True)) / unit[:, None]
    # The last frame of one trajectory says nothing of the first of the next.
    runs = [*dataset.stretches(dataset.training)[1:], *dataset.stretches(dataset.validation)[1:]]
    joins = sorted(run[0] for run in runs if run[0] < len(values))
    reports = [Reports.of_cells(run.reshape(len(run), -1), 0.0) for run in np.split(values, joins)]
    points = Points.of(model.linear.parts, reports, [0, *joins])
    return model._with_linear(parts=fitted_kernel(model.linear.parts, points, [], True, budget)[1])
