"""Arrays whose channels come before their space axes, as PyTorch code stores them."""

import dataclasses
from typing import Any

import numpy as np

from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats, is_labelled, is_table

Channels = bool | str


def are_first(channels: Channels) -> bool:
    """Whether the user's `channels` argument puts the channel axis before the space axes."""
    if isinstance(channels, str) and channels not in ("first", "last"):
        raise ValueError(
            f'channels is {channels!r}; expected "first", "last" or True, or False for one field'
        )
    return channels == "first"


def inherited(model: Any, data: Any) -> bool:
    """Whether new `data` for `model` has its channels first, as the model's training arrays had."""
    return isinstance(model, Model) and model.domain.leading_channels and not _has_names(data)


def channels_last(data: Any, first: bool) -> Any:
    """Trajectories as `(time, *space, channel)`, if they are `(time, channel, *space)`. Nothing is read."""
    if not first:
        return data
    if _has_names(data):
        raise ValueError('channels="first" is for arrays; tables and xarray objects name their own axes')
    trajectories = [x if hasattr(x, "shape") else as_floats(x, "data") for x in data]
    if not trajectories or any(len(x.shape) < 3 for x in trajectories):
        raise ValueError(
            f"data has trajectories of shape {sorted({tuple(x.shape) for x in trajectories})}; expected "
            "(trajectory, time, channel, *space). For a single trajectory, pass [data]"
        )
    return [_Transposed(x) for x in trajectories]


def _has_names(data: Any) -> bool:
    parts = data if isinstance(data, list | tuple) else [data]
    return is_table(data) or any(map(is_labelled, parts))


@dataclasses.dataclass(frozen=True)
class _Transposed:
    source: Any

    @property
    def shape(self) -> tuple[int, ...]:
        time, channels, *space = self.source.shape
        return (time, *space, channels)

    def __getitem__(self, frames: slice) -> np.ndarray:
        return np.moveaxis(as_floats(self.source[frames], "data"), 1, -1)
