"""Which reports of a gappy record are held out, in the shapes that the model will be asked to fill."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jenjoi.model.domain import Domain
from jenjoi.observations import Interpolated, Observations

_OUTAGES = 5  # A piece is cut into this many stretches, and each withholds different sites.
_HELD_OUT_SHARE, _BLOCKS_PER_AXIS = 0.1, 4
_CLOUDED_EVERY, _STRETCHES = 4, 8
_MOST_CLOUDED = 0.6  # If other frames' gaps hide more of the reports, too few are left.


class Hidden(NamedTuple):
    """Masks of a piece's held-out `values`, and of those whose pattern is like the record's real gaps."""

    values: np.ndarray
    like_gaps: np.ndarray


def held_out(domain: Domain, parts: list[Observations], sea: np.ndarray) -> list[Hidden]:
    """Hold out a table's whole stations; else values under other frames' gaps, or failing that blocks.

    Sites also take turns to be absent for a stretch, since short gaps alone would not show what one site
    tells of another.
    """
    random = np.random.default_rng(0)
    seen = [~np.isnan(part.values) for part in parts]
    if isinstance(parts[0], Interpolated):
        cells = [nearest_cells(domain, part) % domain.mean[0].size for part in parts]
        occupied = np.unique(np.concatenate([x[known] for x, known in zip(cells, seen, strict=True)]))
        held = random.permutation(occupied)[: math.ceil(_HELD_OUT_SHARE * (len(occupied) - 1))]
        return [Hidden(*[np.isin(x, held)] * 2) for x in cells]

    wet = np.asarray(domain.channels_last(jnp.asarray(sea)))
    clouds = [_under_other_gaps(domain, known, wet, turn) for turn, known in enumerate(seen)]
    share = sum(map(np.sum, clouds)) / sum(map(np.sum, seen))
    suffice = _HELD_OUT_SHARE / 10 < share < _MOST_CLOUDED
    if domain.sites is None:
        masks = clouds if suffice else [_blocks(domain, part, random) for part in parts]
        return [Hidden(mask, mask) for mask in masks]

    turns = random.permutation(domain.space[0])
    period = round(1 / _HELD_OUT_SHARE)
    found = []
    for number, own in enumerate(clouds):
        stretch = _OUTAGES * number + _OUTAGES * np.arange(len(own)) // len(own)
        absent = ((stretch[:, None] + turns) % period == 0).reshape(*own.shape[:2], *[1] * (wet.ndim - 1))
        hidden = (own & (share < _MOST_CLOUDED)) | absent
        found.append(Hidden(hidden, own & ~absent if suffice else hidden))
    return found


def _under_other_gaps(domain: Domain, known: np.ndarray, wet: np.ndarray, turn: int) -> np.ndarray:
    """A mask of `known` values that lie under another frame's gaps, or a single image's mirrored ones.

    On a grid, the `turn` says which quarter is hidden first.
    """
    present, found = known.reshape(len(known), -1).any(axis=1), np.zeros_like(known)
    if not present.any():
        return found
    gaps = wet & ~known[present]
    space, frames = tuple(range(1, 1 + len(domain.space))), np.arange(len(gaps)).reshape(-1, *[1] * wet.ndim)
    others = np.roll(gaps, len(gaps) // 2, 0) if len(gaps) > 1 else np.flip(gaps, space)
    if domain.sites is None:
        # The quarters of the grid take turns, so that even a few images test all of it.
        stretch = frames // max(len(gaps) // _STRETCHES, 1) + _quarters(domain) + turn
    else:
        # A gap is chosen by where it starts, so it is hidden whole and its neighbours in time are kept.
        stretch = np.maximum.accumulate(np.where(others, 0, frames))
    found[present] = known[present] & others & (stretch % _CLOUDED_EVERY == 1)
    return found


def _quarters(domain: Domain) -> np.ndarray:
    """The number of each value's quarter of the grid, `(*state)`."""
    halves = [2 * index // size for index, size in zip(np.indices(domain.space), domain.space, strict=True)]
    quarters = (
        2 * halves[-2] + halves[-1] if len(halves) > 1 else 4 * np.arange(*domain.space) // domain.space[0]
    )
    return np.asarray(domain.channels_last(jnp.broadcast_to(quarters, domain.shape)))


def _blocks(domain: Domain, part: Observations, random: np.random.Generator) -> np.ndarray:
    sides = [max(len(part) // 4, 1), 1, *(-(-size // _BLOCKS_PER_AXIS) for size in domain.space)]
    blocks = [np.arange(size) // side for size, side in zip((len(part), *domain.shape), sides, strict=True)]
    counts = [axis[-1] + 1 for axis in blocks]
    chosen = random.permutation(math.prod(counts)).reshape(counts) < _HELD_OUT_SHARE * (math.prod(counts) - 1)
    return np.asarray(domain.channels_last(jnp.asarray(chosen[np.ix_(*blocks)])))


def nearest_cells(domain: Domain, part: Observations) -> np.ndarray:
    """The nearest cell of each value, as an index into the flattened `(channel, *space)`."""
    if isinstance(part, Interpolated):
        return np.take_along_axis(np.asarray(part.cells), np.argmax(part.weights, -1)[..., None], -1)[..., 0]
    cells = domain.channels_last(jnp.arange(domain.sea.size).reshape(domain.shape))
    return np.broadcast_to(cells, part.values.shape)


def channels_of(domain: Domain, part: Observations) -> np.ndarray:
    """The channel of each value."""
    return nearest_cells(domain, part) // domain.mean[0].size


def binned(domain: Domain, part: Observations) -> np.ndarray:
    """The mean of the values that are nearest to each cell, `(time, channel, *space)`; NaN where none is."""
    values, size = np.asarray(part.values), domain.sea.size
    seen = np.nonzero(~np.isnan(values))
    bins = seen[0] * size + nearest_cells(domain, part)[seen]
    sums, counts = (np.bincount(bins, weights, len(part) * size) for weights in (values[seen], None))
    return (sums / np.where(counts, counts, np.nan)).astype(np.float32).reshape(-1, *domain.shape)
