"""Training data larger than memory, read an even sample at a time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jenjoi.training.archive.dataset import Dataset

_PIECES_PER_PAGE = 16
_LONGEST_PIECE = 1024
_FEWEST_WINDOW_LENGTHS = 4  # In a piece, since no window spans two.

Piece = tuple[int, slice]


def paged_dataset(
    read: Callable[[int, slice], np.ndarray],
    lengths: Sequence[int],
    window: int,
    validation: float,
    capacity: int,
    build: Callable[[list[np.ndarray], float], Dataset],
) -> Dataset:
    """A dataset that holds about `capacity` frames at most, with pages for the rest.

    `read(trajectory, frames)` gives `(time, channel, *space)`, and `build(trajectories, validation)`
    makes a dataset of what is in memory. The trajectories are cut into pieces and the latest are
    held out. The others are dealt into pages like cards, so that each page spans the whole period.
    """
    offsets = np.cumsum([0, *lengths])

    def built(pieces: list[Piece], share: float) -> Dataset:
        positions = [offsets[index] + np.arange(frames.start, frames.stop) for index, frames in pieces]
        return dataclasses.replace(
            build([read(*piece) for piece in pieces], share), positions=np.concatenate(positions)
        )

    if sum(lengths) <= capacity or max(lengths) < window:
        return built([(index, slice(0, length)) for index, length in enumerate(lengths)], validation)
    size = max(_FEWEST_WINDOW_LENGTHS * window, min(capacity // _PIECES_PER_PAGE, _LONGEST_PIECE))
    size = min(size, max(lengths))
    pieces = [
        (index, slice(first, min(first + size, length)))
        for index, length in enumerate(lengths)
        for first in range(0, length - window + 1, size)
    ]

    def windows(pieces: list[Piece]) -> int:
        return sum(frames.stop - frames.start - window + 1 for _, frames in pieces)

    if len(pieces) < 2:
        return built(pieces, validation)
    split = min(max(1, round((1 - validation) * len(pieces))), len(pieces) - 1)
    count = -(-len(pieces) // max(2, capacity // size))
    pages = [pieces[first:split:count] for first in range(min(count, split))]
    held_out = pieces[split::count]
    dataset = built(pages[0] + held_out, windows(held_out) / windows(pages[0] + held_out))

    def load(page: list[Piece]) -> tuple[np.ndarray, ...]:
        return dataset.page([read(*piece) for piece in page], size * len(pages[0]))

    return dataclasses.replace(dataset, pages=tuple(functools.partial(load, page) for page in pages))
