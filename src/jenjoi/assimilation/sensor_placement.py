"""`jenjoi.place_sensors`: where new stations would most reduce the error."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jenjoi.gaussian.autoregression import Autoregression
from jenjoi.gaussian.kriging import Kriging
from jenjoi.methods import Kalman
from jenjoi.model.model import Model
from jenjoi.runtime.arrays import as_floats, is_table, require_count

_FRAMES = 4  # How many frames a station has reported for when its benefit is evaluated.
_MOST_CANDIDATES, _DRAWS, _SWAPS = 4096, 512, 2


def place_sensors(
    model: Model, count: int, std: Any = None, *, existing: Any = None, mask: Any = None
) -> Any:
    """The `count` cells at which stations would most reduce the variance of the analysis, in a DataFrame.

    The cells are chosen greedily under the model's linear-Gaussian part, and then refined by a few
    rounds of exchanges. A station reports every variable in every frame. The columns are the model's
    coordinates, and `error`: the expected analysis RMSE over the climate's, with the stations up to that row.
    For a model of a simulator, the Gaussian part is that of its climate.

    Args:
        std: The stations' error: a number, or a dict by variable. By default the one that training found.
        existing: A table with the positions of the stations that are there already.
        mask: True where a station may stand, `(*space)`.
    """
    import pandas as pd

    from jenjoi.assimilation.noise import fitted_std
    from jenjoi.data.conventions.coordinates import labels_of
    from jenjoi.data.grids.auxiliary import read_mask

    require_count(count, "count")
    model, variables = Kalman().prepared(model), labels_of(model).variables
    std = fitted_std(model) if std is None else std
    errors = as_floats([std.get(name, np.nan) if isinstance(std, dict) else std for name in variables], "std")
    if errors.shape != (len(variables),) or not np.all(errors >= 0):
        raise ValueError(
            f"std is {'missing' if np.isnan(errors).all() else std}; "
            f"expected the stations' error, as a number or for each of {list(variables)}"
        )
    sea, unit = (
        np.asarray(x).reshape(len(variables), -1) for x in (model.sea, model.domain.normalisation.unit)
    )
    cells, weights = _existing(model, existing)
    allowed: Any = sea.any(axis=0)
    if mask is not None:
        allowed = allowed & read_mask(mask, model.domain.labels, model.space, model.domain.shifts).ravel()
    allowed[cells[weights == 1]] = False
    if allowed.sum() < count:
        raise ValueError(f"count is {count}, but only {allowed.sum()} cells are allowed and free")
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(allowed))
    candidates = np.sort(shuffled[: max(_MOST_CANDIDATES, 4 * count)])

    factors, own = _factors(model)
    noise = (own.reshape(sea.shape) + (errors[:, None] / unit) ** 2 + 1e-6) / sea.clip(1e-12)
    # Each variable counts by its own variation, and each cell by its area.
    stakes = sea * model.grid.areas.ravel() * (unit / np.mean(unit, axis=1, where=sea, keepdims=True)) ** 2
    latest = factors[-1] * np.sqrt(stakes / stakes.sum()).reshape(-1, 1).astype(np.float32)
    gram, floor = (latest.T @ latest).astype(float), np.average(own, weights=stakes.ravel())

    def rows(cells: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The stations' whitened observation operator on the ε of `_factors`, `(station, report, number)`."""
        index = cells[:, None] + sea.shape[1] * np.arange(len(sea))[:, None]
        size = np.sqrt(np.sum(weights[:, None] * noise.ravel()[index], axis=-1))
        found = np.einsum("sk,fsckn->sfcn", weights, factors[:, index]) / size[:, None, :, None]
        return found.reshape(len(cells), _FRAMES * len(sea), len(gram)).astype(np.float32)

    options = rows(candidates[:, None], np.ones((len(candidates), 1)))
    given = rows(cells, weights).reshape(-1, len(gram))

    def covariance(chosen: list[int]) -> np.ndarray:
        """The posterior covariance of ε, given the existing and the `chosen` stations."""
        known = np.concatenate([given, options[chosen].reshape(-1, len(gram))]).astype(float)
        return np.linalg.inv(np.eye(len(gram)) + known.T @ known)

    def best(chosen: list[int]) -> int:
        """The candidate that most reduces the weighted analysis variance, beside those `chosen`."""
        flat, left = options.reshape(-1, len(gram)), covariance(chosen)
        cross, valued = (
            (flat @ x.astype(np.float32)).reshape(options.shape) for x in (left, left @ gram @ left)
        )
        innovation_covariance = cross @ options.mT + np.eye(options.shape[1])
        gains = np.trace(np.linalg.solve(innovation_covariance, valued @ options.mT), 0, 1, 2)
        gains[chosen] = -np.inf
        return int(gains.argmax())

    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(best(chosen))
    for _ in range(_SWAPS * count * (count > 1)):
        chosen = [*chosen[1:], best(chosen[1:])]
    variances = [np.vdot(gram, covariance(chosen[: 1 + last])) + floor for last in range(count)]
    error = np.sqrt(variances / (np.trace(gram) + floor))
    return pd.DataFrame(_coordinates(model, candidates[chosen]) | {"error": error})


def _factors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """F, `(frame, values, number)`, with the last frames ≈ F ε for ε ~ N(0, I); and the residual variance."""
    gaussian = model.linear.gaussian
    if isinstance(gaussian, Kriging):
        draws = np.asarray(gaussian.prior(jax.random.key(0), _DRAWS, _FRAMES))
        # The weaker half of the draws' patterns is too local for so few draws, and counts as white.
        patterns = np.linalg.svd(draws.reshape(_DRAWS, -1), full_matrices=False).U[:, : _DRAWS // 2]
        factors = np.moveaxis(draws, 0, -1) @ patterns / math.sqrt(_DRAWS)
        explained = np.sum(factors**2, axis=-1).mean(axis=0)
        return factors, np.maximum(np.mean(draws**2, axis=(0, 1)) - explained, 0)
    assert isinstance(gaussian, Autoregression)
    rank, states, frames = len(gaussian.step), np.asarray(gaussian.climate), []
    for _ in range(_FRAMES):
        frames.append(states[:rank])
        noise = np.pad(gaussian.noise, [(0, len(states) - rank), (0, 0)])
        states = np.hstack([gaussian.forecast(states), noise])
    joint = np.concatenate([np.pad(x, [(0, 0), (0, frames[-1].shape[1] - x.shape[1])]) for x in frames])
    vectors, sizes, _ = np.linalg.svd(joint, full_matrices=False)
    leading = (vectors * sizes)[:, :_DRAWS].reshape(_FRAMES, rank, -1)
    return np.asarray(gaussian.basis) @ leading, np.asarray(gaussian.left_out)


def _existing(model: Model, table: Any) -> tuple[np.ndarray, np.ndarray]:
    """The interpolation cells and weights of the existing stations, less those on land or off the grid."""
    if table is None:
        return np.zeros((0, 1), int), np.zeros((0, 1))
    from jenjoi.data.tables import columns, placing, reading, standard_form

    if not is_table(table):
        raise ValueError(
            f"existing is a {type(table).__name__}; expected a table with the stations' positions"
        )
    places = standard_form.tidy_places(
        model, reading.flattened(table), columns.Reading(), timed=False
    ).drop_duplicates()
    cells, weights, _ = placing.stencils(model, places, placing.cell_positions(model, places), 0)
    inside = weights.any(axis=1)
    if outside := int(np.sum(~inside)):
        warnings.warn(
            f"left out {outside} existing stations that lie on land or outside the domain", stacklevel=3
        )
    return cells[inside], weights[inside]


def _coordinates(model: Model, cells: np.ndarray) -> dict[str, Any]:
    from jenjoi.data.conventions.coordinates import labels_of
    from jenjoi.data.conventions.geography import geography

    labels, shifts = labels_of(model), model.domain.shifts or [0] * len(model.space)
    index = [
        (at + shift) % size
        for at, shift, size in zip(np.unravel_index(cells, model.space), shifts, model.space, strict=True)
    ]
    along = dict(zip(labels.dims, index, strict=True))
    found = {
        dim: np.array(values)[along[dim]] for dim, values in zip(labels.dims, labels.coords, strict=True)
    }
    others = geography(labels).coords.items()
    return found | {name: x.values[tuple(along[str(dim)] for dim in x.dims)] for name, x in others if x.dims}
