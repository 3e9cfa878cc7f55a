"""Local space-time kriging under the kernel `Matern`, tile by tile, at a cost linear in the cells.

A tile is conditioned on the recent reports with the smallest squared distance over spacing: all that are
near, and ever fewer further off. Under a Matérn covariance the others add little (Schäfer, Katzfuss and
Owhadi 2021), and where there are no others it is exact. Members are conditional simulations: a prior draw,
which all tiles share, plus its kriged misfit. The oldest frame also keeps each cell's latest report from
before it, so that an observation fades with the kernel's time scale, however few frames are kept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jenjoi.gaussian import waves
from jenjoi.gaussian.base import (
    JITTER,
    SMALLEST_NOISE,
    Filtered,
    Gaussian,
    InnovationStatistics,
    Posterior,
    Reports,
    Tangent,
    balanced_noise,
    pooled,
    pushed,
)
from jenjoi.gaussian.matern import Matern
from jenjoi.gaussian.tiles import TILE, Tiles
from jenjoi.linalg.dense import mapped, whitened

NEIGHBOURS = 320  # Besides a tile's own reports.


class _Frames(NamedTuple):
    """One channel's recent frames, oldest first, with the reports of a cell merged in its slot."""

    misfits: Array  # Columns: the reports, then each prior draw's misfit (its noise minus its value).
    precision: Array
    places: Array
    representatives: Array
    coefficients: Array  # The prior draws' Fourier coefficients; see `waves`.


class _Memory(NamedTuple):
    """The kriging filter's state. `waves` is `(channel, ...)`; `frames` and `ages` `(frame, channel, ...)`.

    Attributes:
        ages: For each slot of the `frames`, by how many frames its report is older than that frame.
    """

    count: Array  # type: ignore[assignment]
    waves: Array
    frames: _Frames
    latest: Posterior
    ages: Array


class Kriging(Gaussian):
    """A Gaussian process with the kernel `parts`, which keeps the reports of `frames` earlier frames."""

    parts: Matern
    tiles: Tiles
    frames: int = struct.field(pytree_node=False)

    @property
    def lag(self) -> int:
        return self.frames

    @property
    def _coordinates(self) -> tuple[Matern, Array]:
        return self.parts, self.tiles.cells

    def prior(self, key: Array, runs: int, frames: int) -> Array:
        """Draws of the anomaly, `(run, frame, values)`."""

        def channel(kernel: Matern, key: Array) -> Array:
            sizes = waves.amplitudes(kernel)
            noise = jax.random.normal(key, (1 + frames, *sizes.shape, runs), jnp.float32)
            _, standard = jax.lax.scan(
                lambda x, new: (waves.following(kernel, x, new),) * 2, noise[0], noise[1:]
            )
            coefficients = jnp.einsum("pcw,tpcwr->cwrt", sizes, standard)
            return waves.on_cells(kernel, coefficients.reshape(*sizes.shape[1:], -1))

        keys = jax.random.split(key, len(self.parts.memory))
        draws = jnp.concatenate([channel(self.parts.of(i), own) for i, own in enumerate(keys)])
        return draws.T.reshape(runs, frames, -1)

    def scaled(self, factor: float) -> "Kriging":
        kernel = self.parts.replace(variances=factor * self.parts.variances, drift=factor * self.parts.drift)
        return self.replace(parts=kernel)

    def _unknown(self, members: int, frames: int, key: Array) -> _Memory:
        (channels, count), (cells, width) = self.parts.memory.shape, self.parts.places.shape
        shape, slots = (1 + width - self.parts.axes, waves.COUNT, members), len(self.tiles.cells)
        bins = sum(slots // 4**level for level in range(self.tiles.top + 1))

        def zeros(*shape: int) -> Array:
            return jnp.zeros((self.frames + frames, channels, *shape), jnp.float32)

        recent = _Frames(
            zeros(slots, 1 + members),
            zeros(slots),
            zeros(slots, width),
            zeros(bins).astype(jnp.int32) - 1,
            zeros(*shape),
        )
        nothing = jnp.zeros(channels * cells, jnp.float32)
        latest = Posterior(nothing, nothing, jnp.zeros((members, len(nothing)), jnp.float32))
        return _Memory(
            jnp.int32(0), balanced_noise(key, (channels, count, *shape)), recent, latest, zeros(slots)
        )

    def _started(self, memory: _Memory, past: Array) -> _Memory:
        reports = Reports.of_cells(past[:, -1].mean(axis=0), past[:, -1].var(axis=0) + JITTER)
        with jax.default_matmul_precision("highest"):
            return self._noted(memory, reports, jax.random.key(0))[0]._replace(count=memory.count)

    def _predict_and_update(
        self, memory: _Memory, reports: Reports, key: Array, tangent: Tangent
    ) -> Filtered:
        if tangent is not None:
            raise ValueError(
                "this model's Gaussian part is kriged from places, and neither an operator nor correlated "
                "errors have any; use transform"
            )
        memory, hidden = self._noted(memory, reports, key)
        latest, statistics, forecast = self._solved(memory, 0)
        return memory._replace(latest=latest), jax.tree.map(jnp.add, statistics, hidden), forecast

    def _posterior(self, memory: _Memory, back: Array | int, key: Array) -> Posterior:
        if isinstance(back, int) and not back:
            return memory.latest
        wanted = (back > 0) & (back < memory.count)  # Frames before the run's first are never shown.
        return jax.lax.cond(wanted, lambda: self._solved(memory, back)[0], lambda: memory.latest)

    def _noted(self, memory: _Memory, reports: Reports, key: Array) -> tuple[_Memory, InnovationStatistics]:
        """Advance the prior draws and store a frame's `reports`. Also returns their scatter within slots."""
        keys, channels, cells = jax.random.split(key), len(memory.waves), len(self.parts.places)
        moved = jax.vmap(lambda index, *given: waves.following(self.parts.of(index), *given))(
            jnp.arange(channels), memory.waves, balanced_noise(keys[0], memory.waves.shape)
        )

        nearest = jnp.take_along_axis(reports.cells, reports.weights.argmax(axis=1)[:, None], axis=1)[:, 0]
        places = jnp.sum(reports.weights[..., None] * self.parts.places[reports.cells % cells], axis=1)
        places = places if reports.places is None else reports.places
        centres = self.parts.places[self.tiles.cells]
        slot = (nearest // cells, self.tiles.slots[nearest % cells])
        own = jnp.maximum(reports.variance - reports.unresolved, SMALLEST_NOISE)
        weight = jnp.where(reports.mask, 1 / own, 0)
        # As departures from the cell, so that a report on it has its place to the bit.
        terms = jnp.column_stack([jnp.ones_like(weight), reports.values, places - centres[slot[1]]])
        sums = (
            jnp.zeros((channels, len(centres), terms.shape[1]), jnp.float32)
            .at[slot]
            .add(weight[:, None] * terms)
        )

        def channel(index: Array, sums: Array, moved: Array, key: Array) -> _Frames:
            kernel, precision = self.parts.of(index), sums[:, 0] * (self.tiles.cells >= 0)
            variance = 1 / jnp.where(precision > 0, precision, 1)[:, None]
            places = centres + sums[:, 2:] * variance
            coefficients = jnp.sum(waves.amplitudes(kernel)[..., None] * moved, axis=0)
            noise = jnp.sqrt(variance) * balanced_noise(key, (len(places), moved.shape[-1]))
            observed = sums[:, 1:2] * variance
            misfits = jnp.hstack([observed, noise - waves.evaluated(kernel, coefficients, places)])
            return _Frames(
                misfits, precision, places, self.tiles.representatives(precision > 0), coefficients
            )

        each = (jnp.arange(channels), sums, moved, jax.random.split(keys[1], channels))
        latest = jax.lax.map(lambda given: channel(*given), each)
        frames, ages = jax.tree.map(pushed, memory.frames, latest), pushed(memory.ages, 0 * memory.ages[0])
        if self.frames:
            frames, ages = self._inherited(memory, frames, ages)

        hidden = InnovationStatistics(jnp.float32(0), jnp.float32(0))
        if reports.places is not None:
            # Reports in one slot differ by their noise, and by what the field does between them.
            apart = jax.vmap(self._variogram)(slot[0], places, latest.places[slot])
            group = slot[0] * len(centres) + slot[1]
            hidden = pooled(reports.values, own + apart, reports.mask, group, channels * len(centres))[2]
        return _Memory(memory.count + 1, moved, frames, memory.latest, ages), hidden

    def _variogram(self, channel: Array, here: Array, there: Array) -> Array:
        """The semivariogram: half the variance of the field's difference between two places."""
        shared = self.parts.of(channel).among(jnp.stack([here, there]), True)
        return jnp.maximum(jnp.trace(shared) / 2 - shared[0, 1], 0)

    def _inherited(self, before: _Memory, frames: _Frames, ages: Array) -> tuple[_Frames, Array]:
        """Fill the oldest frame's empty slots from the frame that has just been dropped, and age them."""
        empty = frames.precision[0] == 0

        def filled(recent: Array, dropped: Array) -> Array:
            return recent.at[0].set(
                jnp.where(empty if dropped.ndim == 2 else empty[..., None], dropped, recent[0])
            )

        precision = filled(frames.precision, before.frames.precision[0])
        representatives = jax.vmap(self.tiles.representatives)(precision[0] > 0)
        return frames._replace(
            misfits=filled(frames.misfits, before.frames.misfits[0]),
            precision=precision,
            places=filled(frames.places, before.frames.places[0]),
            representatives=frames.representatives.at[0].set(representatives),
        ), filled(ages, before.ages[0] + 1)

    def _solved(
        self, memory: _Memory, back: Array | int
    ) -> tuple[Posterior, InnovationStatistics, tuple[Array, Array]]:
        """Krige the frame `back` frames ago: its posterior, innovation statistics and forecast moments."""
        frame = len(memory.frames.precision) - 1 - back

        def channel(index: Array) -> tuple[Array, Array, InnovationStatistics]:
            kernel, recent = self.parts.of(index), jax.tree.map(lambda x: x[:, index], memory.frames)
            tiles, ages = jnp.arange(len(self.tiles.near)), memory.ages[:, index]
            found, moments, statistics = mapped(
                lambda tile: self._tile(kernel, recent, ages, frame, tile), tiles
            )
            slots = jnp.minimum(self.tiles.slots, len(tiles) * TILE - 1)
            draws = waves.on_cells(kernel, recent.coefficients[frame])
            return (
                found.reshape(len(tiles) * TILE, -1)[slots].at[:, 1:].add(draws),
                moments.reshape(-1, 3)[slots],
                statistics,
            )

        found, moments, statistics = jax.lax.map(channel, jnp.arange(len(memory.waves)))
        variance, earlier_mean, earlier_variance = moments.reshape(-1, 3).T
        found = found.reshape(variance.size, -1)
        posterior = Posterior(found[:, 0], variance, found[:, 1:].T)
        return posterior, jax.tree.map(jnp.sum, statistics), (earlier_mean, earlier_variance)

    def _tile(
        self, kernel: Matern, recent: _Frames, ages: Array, frame: Array | int, tile: Array
    ) -> tuple[Array, Array, InnovationStatistics]:
        """Krige one tile: its misfits, `(slot, 1 + member)`, its moments, and its innovation statistics.

        The moments, `(slot, 3)`, are the posterior variance, the forecast mean and the forecast variance.
        """
        own = tile * TILE + jnp.arange(TILE)
        wet, targets = self.tiles.cells[own] >= 0, kernel.places[self.tiles.cells[own]]
        frames, slots, used = self._chosen(kernel, recent, frame, tile, targets[:, : kernel.axes], wet)
        # With earlier frames and tiles first, the Cholesky factor also gives the conditional likelihood.
        order = jnp.argsort(frames * len(self.tiles.near) + slots // TILE)
        frames, slots, used = frames[order], slots[order], used[order]

        places, lapses = recent.places[frames, slots], frames - frame - ages[frames, slots]
        shared = kernel.between(places[:, None], places, lapses[:, None] - lapses)
        noise = 1 / jnp.where(used, recent.precision[frames, slots], 1)
        noise += JITTER * kernel.between(places, places)
        covariance = jnp.where(used & used[:, None], shared, 0) + jnp.diag(noise)
        cross = kernel.between(places[:, None], targets, lapses[:, None], kernel.in_cells)
        blocks = [used[:, None] * block for block in (cross, recent.misfits[frames, slots])]
        (cross, misfits), deviations = whitened(covariance, blocks)

        mine = used & (frames == frame) & (slots // TILE == tile)
        statistics = InnovationStatistics(
            jnp.sum(mine * misfits[:, 0] ** 2), 2 * jnp.sum(mine * jnp.log(deviations))
        )
        prior = kernel.between(targets, targets, own=kernel.in_cells)
        earlier = cross * (frames < frame)[:, None]
        variance, before = (jnp.maximum(prior - jnp.sum(x**2, axis=0), 0) for x in (cross, earlier))
        return cross.T @ misfits, jnp.column_stack([variance, misfits[:, 0] @ earlier, before]), statistics

    def _chosen(
        self, kernel: Matern, recent: _Frames, frame: Array | int, tile: Array, positions: Array, wet: Array
    ) -> tuple[Array, Array, Array]:
        """The tile's conditioning set: the frame and slot of each report, and a mask of those in use."""
        positions, places, kernel = jax.lax.stop_gradient((positions, recent.places, kernel))
        centre = jnp.mean(positions, axis=0, where=wet[:, None])
        radius = jnp.mean(kernel.squared_length(positions - centre), where=wet)
        slots = recent.representatives[:, self.tiles.near[tile]]
        frames = jnp.arange(len(slots))[:, None]
        offsets = places[frames, slots, : kernel.axes] - centre
        apart = kernel.squared_length(offsets)
        for velocity in () if kernel.velocity is None else kernel.velocity:
            upstream = offsets - velocity * (frames - frame)[..., None]
            apart = jnp.minimum(apart, kernel.squared_length(upstream))
        # A lag of one frame counts as a distance of one tile radius.
        remoteness = (apart + radius * (frames - frame) ** 2) / self.tiles.spacing
        others = (slots >= 0) & ((frames != frame) | (slots // TILE != tile))
        scores, best = jax.lax.top_k(
            jnp.where(others, -remoteness, -jnp.inf).ravel(), min(NEIGHBOURS, slots.size)
        )
        own = tile * TILE + jnp.arange(TILE)
        return (
            jnp.append(best // slots.shape[1], jnp.full(TILE, frame)),
            jnp.append(slots.ravel()[best], own),
            jnp.append(scores > -jnp.inf, recent.precision[frame, own] > 0),
        )
