"""A row's probe: a few numbers that change when what it computes does.

The row filters two windows of made-up waves, with few members and few solver steps. No chaotic run goes
into that and it is too short to amplify rounding, so any machine finds the same numbers within a tolerance.
Published tables hold such numbers: whatever is changed here makes them all look stale.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

import jenjoi
from experiments.common.rows import Row
from jenjoi.methods import EnJoi, Method, Transform
from jenjoi.runtime.compilations import quickly_compiled

TOLERANCE = 1e-3
_WINDOWS, _MEMBERS, _STEPS = 2, 4, 4
# After a few more, a float32 Krylov solve has lost orthogonality, and rounding moves it by its tolerance.
_KRYLOV_ITERATIONS = 2
_WAVES, _HIGHEST_WAVENUMBER, _RADIANS_PER_FRAME = 4, 8, 0.05
_SPREAD, _NOISE, _SHARE_SEEN = 0.1, 0.2, 0.2  # The first two are relative to the waves' size.
_PROJECTIONS = 12


def probe(row: Row, model: jenjoi.Model) -> list[float]:
    """Random projections of the members' errors. The waves have the size of the climate of `model`."""
    random = np.random.RandomState(0)  # NumPy never changes this generator's streams.
    frames, members = model.past + _WINDOWS * model.future, max(_MEMBERS, row.method.fewest_members)
    fields = _waves(random, model, frames)
    starts: Any = fields[: model.past] + _SPREAD * np.stack(
        [_waves(random, model, model.past) for _ in range(members)]
    )
    truth, initial = np.asarray(model.to_states(fields[model.past :])), np.asarray(model.to_states(starts))
    std = _NOISE * np.nanstd(truth)
    noisy = truth + std * random.standard_normal(truth.shape)
    seen = np.where(random.random_sample(truth.shape) < _SHARE_SEEN, noisy, np.nan).astype(np.float32)

    method = _shortened(row)

    def filtered(model: jenjoi.Model, seen: Any, std: Any, initial: Any) -> Any:
        return jenjoi.filter(model, seen, std, initial[:, -model.past :], method=method).ensemble

    with jax.default_matmul_precision("highest"):  # An accelerator's usual rounding exceeds the tolerance.
        ensemble = quickly_compiled(filtered)(method.prepared(row.model), seen, std, initial)
    errors = np.where(np.isnan(truth), 0, np.asarray(ensemble, float) - truth).ravel()
    return [
        float(random.standard_normal(errors.size) @ errors) / math.sqrt(errors.size)
        for _ in range(_PROJECTIONS)
    ]


def change(recorded: list[float], found: list[float]) -> float:
    """How far the members have moved between two probes, relative to their error in the first."""
    finite = [bool(np.isfinite(numbers).all()) for numbers in (recorded, found)]
    if not all(finite):
        return math.inf if any(finite) else 0.0
    return math.dist(recorded, found) / math.hypot(*recorded)


def _shortened(row: Row) -> Method:
    """The row's method with few solver steps, and with few iterations of any solve that has a tolerance."""
    method: Any = row.method
    if row.slow:
        return dataclasses.replace(method, steps=_STEPS)
    if isinstance(method, Transform):
        return dataclasses.replace(method, iterations=_KRYLOV_ITERATIONS)
    if isinstance(method, EnJoi):
        start = dataclasses.replace(method._ensemble_start, iterations=_KRYLOV_ITERATIONS)
        return type("Shortened", (type(method),), {"_ensemble_start": start})(**vars(method))
    return method


def _waves(random: np.random.RandomState, model: jenjoi.Model, frames: int) -> Any:
    """Slowly travelling waves of variance one, `(frames, channel, *space)`."""
    channels, *space = model.mean.shape
    places = np.stack(np.meshgrid(*(np.arange(cells) / cells for cells in space), indexing="ij"), axis=-1)
    wavenumbers = random.randint(1, _HIGHEST_WAVENUMBER + 1, (_WAVES, channels, len(space)))
    speeds, phases = random.uniform(-1, 1, (2, _WAVES, channels, *[1] * len(space)))
    angles = 2 * np.pi * np.einsum("wca,...a->wc...", wavenumbers, places) + np.pi * phases
    waves = [np.cos(angles + _RADIANS_PER_FRAME * frame * speeds).sum(axis=0) for frame in range(frames)]
    return (np.stack(waves) * math.sqrt(2 / _WAVES)).astype(np.float32)
