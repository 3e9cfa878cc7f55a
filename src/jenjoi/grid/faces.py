"""The face of a mesh that holds a point, and the point's weights on the sites of that face."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_INWARDS = 1e-6  # A point is moved this share of the way to a face's centre, so that its rim is inside.
_PAIRS_AT_ONCE = 2**16


class Faces(NamedTuple):
    """The faces of a mesh: polygons in a plane or, with three axes, on a sphere about the origin.

    Attributes:
        corners: `(face, corner, axis)`, in order around each face. A face with fewer repeats its first.
        sites: The numbers of each face's sites, `(face, site)`: itself, its nodes or its edges.
        points: Where all the sites are, `(site, axis)`.
    """

    corners: np.ndarray
    sites: np.ndarray
    points: np.ndarray

    def holding(self, points: np.ndarray) -> np.ndarray:
        """The number of the face that holds each of `points`, `(point, axis)`, or −1."""
        centres = self.corners.mean(axis=1)
        radii = np.linalg.norm(self.corners - centres[:, None], axis=-1).max(axis=1)
        distinct, index = np.unique(points, axis=0, return_inverse=True)
        near = KDTree(distinct).query_ball_point(centres, radii * (1 + _INWARDS))
        face = np.repeat(np.arange(len(near)), list(map(len, near)))
        point = np.fromiter(itertools.chain.from_iterable(near), int)
        found = np.full(len(distinct), -1)
        for first in range(0, len(face), _PAIRS_AT_ONCE):
            these, their = point[first : first + _PAIRS_AT_ONCE], face[first : first + _PAIRS_AT_ONCE]
            inside = np.abs(_seen_from(distinct[these], self.corners[their])[0].sum(axis=1)) > np.pi
            found[these[inside]] = their[inside]
        return found[index.ravel()]

    def stencils(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites of the faces that hold `points`, and their mean value coordinates.

        In a triangle those are the barycentric ones, and in any polygon they are exact for a linear field.
        """
        sites = self.sites[self.holding(points)]
        angles, distances = _seen_from(points, self.points[sites])
        tangents = np.tan(angles / 2)
        weights = (tangents + np.roll(tangents, 1, axis=1)) / distances
        return sites, weights / weights.sum(axis=1, keepdims=True)


def _seen_from(points: np.ndarray, polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signed angle that each side of a polygon subtends at its point, and each corner's distance."""
    points = points + _INWARDS * (polygons.mean(axis=1) - points)
    rays = polygons - points[:, None]
    if points.shape[1] == 2:
        rays, up = np.pad(rays, [(0, 0), (0, 0), (0, 1)]), np.array([0, 0, 1])
    else:
        up = (points / np.linalg.norm(points, axis=1, keepdims=True))[:, None]
        rays = rays - up * np.sum(rays * up, axis=-1, keepdims=True)
    following = np.roll(rays, -1, axis=1)
    sines, cosines = np.sum(np.cross(rays, following) * up, axis=-1), np.sum(rays * following, axis=-1)
    return np.arctan2(sines, cosines), np.linalg.norm(rays, axis=-1)
