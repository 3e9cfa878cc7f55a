"""Unstructured grids: stations, the nodes of a graph, or the faces of a mesh."""

import base64
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jenjoi.grid.lengths import Bandwidth, kilometres
from jenjoi.grid.rectilinear import Grid
from jenjoi.grid.taper import Smoother, as_matrix, gaspari_cohn
from jenjoi.grid.tree import tree_order

_MOST_ANCHORS, _MOST_GROUPS, _CORNERS = 1024, 128, 4
# Sites count as co-located within this fraction of the spacing of an even network of the same extent.
_ONE_PLACE, _MOST_AT_A_PLACE = 0.03, 16
# In cells. Sites closer than the first would make a covariance singular, so they are jittered by the second.
_TWINS, _SET_APART = 2e-3, 0.02


@dataclasses.dataclass(frozen=True)
class Unordered(Grid):
    """Cells whose order means nothing, so that the spectral transform is the identity."""

    @property
    def is_large(self) -> bool:
        return False

    @property
    def plain(self) -> Grid:
        return Unordered(self.shape, self.periodic)

    @property
    def wave_shape(self) -> tuple[int, ...]:
        return self.shape

    def to_waves(self, fields: ArrayLike) -> Array:
        return jnp.reshape(fields, (np.shape(fields)[0], -1, *self.shape))

    def from_waves(self, coefficients: Array, frames: int) -> Array:
        return coefficients.reshape(len(coefficients), frames, -1, *self.shape)

    def average_waves(self, values: Array, fields: int) -> Array:
        return values.mean(axis=-1)


@dataclasses.dataclass(frozen=True, repr=False)
class Sites(Unordered):
    """Sites at `positions`. Lengths are counted in cells, that is in the mean distance between neighbours.

    Attributes:
        packed: The positions as base64 of float32, in which form they hash and compare quickly.
        origin, spacing: position = (coordinates − `origin`) / `spacing`.
        in_km: Whether the coordinates are in km.
    """

    packed: str
    origin: tuple[float, ...]
    spacing: float
    in_km: bool = False

    @classmethod
    def at(cls, coordinates: np.ndarray, in_km: bool = False) -> "Sites":
        """The sites at Cartesian `coordinates`, `(site, axis)`."""
        distinct = np.unique(coordinates, axis=0)
        spacing = float(gaps(distinct).mean())
        origin = coordinates.mean(axis=0)
        positions = (coordinates - origin) / spacing
        # Two instruments on one mast are still two sites.
        repeats = np.unique(KDTree(positions).query_pairs(_TWINS, output_type="ndarray")[:, 1])
        positions[repeats] += _SET_APART * np.random.default_rng(0).standard_normal(positions[repeats].shape)
        packed = base64.b64encode(positions.astype("<f4").tobytes()).decode()
        return cls((len(positions),), (False,), packed, tuple(origin.tolist()), spacing, in_km)

    def __repr__(self) -> str:
        return f"Sites({self.shape[0]})"

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """The sites' positions in cells, `(site, axis)`."""
        return np.frombuffer(base64.b64decode(self.packed), "<f4").reshape(self.shape[0], -1)

    @functools.cached_property
    def tree(self) -> KDTree:
        return KDTree(self.positions)

    @property
    def extent(self) -> tuple[float, ...]:
        return (max(float(np.linalg.norm(np.ptp(self.positions, axis=0))), 1.0),)

    def places(self, positions: np.ndarray | None = None) -> np.ndarray:
        return self.positions if positions is None else positions.astype(np.float32)

    def neighbours(self, count: int) -> np.ndarray:
        """Each site's nearest neighbours, `(site, count)`. If there are too few, the furthest repeats."""
        return self.tree.query(self.positions, np.minimum(np.arange(2, 2 + count), self.shape[0]))[1]

    def distances(self, here: ArrayLike, there: ArrayLike) -> Array:
        return jnp.linalg.norm(jnp.asarray(here) - jnp.asarray(there), axis=-1)

    def in_cells(self, bandwidth: Bandwidth) -> float | tuple[float, ...]:
        if isinstance(bandwidth, str) and self.in_km:
            return kilometres(bandwidth) / self.spacing
        return super().in_cells(bandwidth)

    def localisation(self, bandwidth: ArrayLike | tuple[float, ...]) -> Smoother:
        """The Gaspari-Cohn taper of distance. With many sites, it is interpolated from a subset of them."""
        stride = math.ceil(self.shape[0] / _MOST_ANCHORS)
        if stride == 1:
            taper = _taper(self.positions, bandwidth)
            return lambda x: jnp.matmul(x, taper, precision="highest")
        anchors = self.positions[tree_order(self.positions)[stride // 2 :: stride]]
        taper, (near, weights) = _taper(anchors, bandwidth), _nearest(KDTree(anchors), self.positions)

        def smoothed(x: Array) -> Array:
            sums = jnp.zeros((*x.shape[:-1], len(anchors)), x.dtype).at[..., near].add(weights * x[..., None])
            return jnp.sum(weights * jnp.matmul(sums, taper, precision="highest")[..., near], axis=-1)

        return smoothed

    def localisation_matrix(self, bandwidth: ArrayLike | tuple[float, ...]) -> Array:
        return as_matrix(self.localisation(bandwidth), self.shape)

    def blocks(self, bandwidth: ArrayLike | tuple[float, ...]) -> Any:
        return Groups(self.positions, bandwidth)

    def stencils(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _nearest(self.tree, positions)


class Groups:
    """The counterpart of `Blocks` for sites: compact groups of them, with one node each."""

    def __init__(self, positions: np.ndarray, bandwidth: ArrayLike | tuple[float, ...]) -> None:
        size, order = 2 ** math.ceil(math.log2(max(len(positions) / _MOST_GROUPS, 1))), tree_order(positions)
        self._members = np.pad(order, (0, -len(order) % size), constant_values=-1).reshape(-1, size)
        self._slots, self._size, self.nodes = np.argsort(order), size, (len(self._members),)
        self._taper = _taper(np.array([positions[own[own >= 0]].mean(0) for own in self._members]), bandwidth)

    def around_nodes(self, sums: Array) -> Array:
        return jnp.tensordot(self._taper, sums, 1, precision="highest")

    def at_each_node(self, function: Callable[[Array], Any], values: Array) -> Any:
        return function(values)

    def products(self, x: Array, y: Array) -> Array:
        return self.around_nodes(self.sums(x, y))

    def sums(self, x: Array, y: Array) -> Array:
        return jnp.einsum("ifgs,jfgs->gij", self._split(x), self._split(y), precision="highest")

    def recombined(self, weights: Array, x: Array) -> Array:
        mixed = jnp.einsum("gij,jfgs->ifgs", weights, self._split(x), precision="highest")
        return mixed.reshape(len(mixed), *x.shape[1:-1], -1)[..., self._slots]

    def on_cells(self, values: Array) -> Array:
        return values[self._slots // self._size].T

    def _split(self, x: Array) -> Array:
        return jnp.where(self._members >= 0, x.reshape(len(x), -1, x.shape[-1])[..., self._members], 0)


def gaps(points: np.ndarray) -> np.ndarray:
    """Each point's distance to its nearest neighbour that is not co-located; 1 if all points coincide."""
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 2:
        return np.ones(len(points))
    least = _ONE_PLACE * np.linalg.norm(np.ptp(distinct, axis=0)) / math.sqrt(len(distinct))
    apart = KDTree(distinct).query(distinct, range(2, 1 + min(_MOST_AT_A_PLACE, len(distinct))))[0]
    first = np.argmax(apart > least, axis=1)
    return np.maximum(apart[np.arange(len(apart)), first], least)[index.ravel()]


def _taper(positions: np.ndarray, bandwidth: ArrayLike | tuple[float, ...]) -> Array:
    return gaspari_cohn(cdist(positions, positions).astype(np.float32) / jnp.ravel(jnp.asarray(bandwidth))[0])


def _nearest(tree: KDTree, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest few points of `tree` to each position, and their inverse-squared-distance weights."""
    distances, near = tree.query(positions, range(1, 1 + min(_CORNERS, tree.n)))
    weights = np.where(distances[:, :1] < 1e-3, np.arange(near.shape[1]) == 0, 1 / (distances**2 + 1e-12))
    return near, (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
