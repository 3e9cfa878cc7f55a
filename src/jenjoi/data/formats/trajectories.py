"""Files that hold many trajectories: HDF5 as the paper's authors write it, and .npy.

Their HDF5 files have one dataset, `x`, of shape `(trajectory, time, channel, *space)`.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jenjoi.data.formats.containers import Member, members
from jenjoi.data.formats.gridded import opened

_DATASET, _LAYOUT = "x", "(trajectory, time, channel, *space)"


@dataclasses.dataclass(frozen=True)
class StoredTrajectory:
    """One trajectory of an HDF5 dataset, as `(time, *state)`. Frames are read when they are sliced.

    Several channels become the last axis, and a single one has no axis.
    """

    dataset: Any
    index: int

    @property
    def has_channels(self) -> bool:
        return bool(self.dataset.shape[2] > 1)

    @property
    def shape(self) -> tuple[int, ...]:
        _, frames, channels, *space = self.dataset.shape
        return (frames, *space, channels) if self.has_channels else (frames, *space)

    def __getitem__(self, frames: slice) -> np.ndarray:
        fields = self.dataset[self.index, frames]
        return np.moveaxis(fields, 1, -1) if self.has_channels else fields[:, 0]


def stored_trajectories(file: Member) -> list[StoredTrajectory]:
    """The trajectories of an HDF5 file in the authors' layout, and none for a file of any other kind."""
    if file.kind != "NetCDF":  # NetCDF-4 is HDF5, and has its signature.
        return []
    import h5py

    try:
        dataset = h5py.File(file.path, "r").get(_DATASET)
    except OSError:  # Classic NetCDF, or damage that the NetCDF reader will report.
        return []
    if not isinstance(dataset, h5py.Dataset) or not dataset.ndim:
        return []
    if dataset.is_scale or "DIMENSION_LIST" in dataset.attrs:  # A coordinate or a variable of NetCDF.
        return []
    if not 4 <= dataset.ndim <= 6 or not dataset.size:
        raise ValueError(
            f"{file.name} has a dataset {_DATASET} of shape {dataset.shape}; "
            f"expected {_LAYOUT}, with 1 to 3 space axes"
        )
    return [StoredTrajectory(dataset, index) for index in range(len(dataset))]


def read_trajectories(path: Path) -> list[Any]:
    """The trajectories, each `(time, *state)`, of an HDF5 file in the authors' layout or a .npy file."""
    file, *others = members(path)
    if others:
        raise ValueError(f"{path} holds {len(others) + 1} files; expected one, so unpack it")
    if stored := stored_trajectories(file):
        return stored
    if file.kind != "NumPy":
        raise ValueError(
            f"{path} is damaged, or neither .npy nor HDF5 with a dataset {_DATASET} of shape {_LAYOUT}"
        )
    (array,) = opened(file)
    if array.ndim < 3 or not array.size:
        raise ValueError(f"{path} has shape {array.shape}; expected (trajectory, time, *state)")
    return list(array)
