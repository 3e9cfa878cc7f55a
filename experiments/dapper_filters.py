"""The filters of DAPPER (Raanes, Chen and Grudzien), with its own equations, on the twins of `chaos`."""

import functools
import time
from collections.abc import Callable
from typing import Any

import dapper
import dapper.da_methods as da
import dapper.mods as modelling
import numpy as np
from dapper.mods import KS, Lorenz63, Lorenz96
from dapper.tools.localization import nd_Id_localization

from experiments import chaos

_TUNING_FRAMES = 1200
# For each case a filter, and the settings among which a validation run chooses.
_CANDIDATES: dict[str, tuple[str, list[dict[str, float]]]] = {
    "lorenz96": ("LETKF", [{"infl": i, "loc_rad": r} for i, r in [(1.02, 4), (1.03, 6), (1.04, 8)]]),
    "lorenz96-sparse": ("LETKF", [{"infl": i, "loc_rad": r} for i in (1.05, 1.1) for r in (1.5, 3)]),
    "anda": ("LETKF", [{"infl": i, "loc_rad": r} for i, r in [(1.05, 4), (1.1, 6)]]),
    "lorenz63": ("iEnKS", [{"upd_a": "Sqrt", "infl": i} for i in (1.02, 1.06)]),  # type: ignore[dict-item]
    "ks": ("LETKF", [{"infl": i, "loc_rad": r} for i, r in [(1.03, 15), (1.04, 20)]]),
}


def rows(name: str) -> dict[str, Callable[[str, int], dict[str, float]]]:
    """The row for that case, as a function of the split and the trajectory."""
    kind, candidates = _CANDIDATES[name]

    @functools.cache
    def tuned() -> dict[str, float]:
        twin = [x[:_TUNING_FRAMES] for x in chaos.twin(name, "validation", 0)]
        return min(candidates, key=lambda settings: _run(name, kind, settings, *twin)["rmse"])

    return {
        f"DAPPER's {kind}": lambda split, index: _run(name, kind, tuned(), *chaos.twin(name, split, index))
    }


def _run(
    name: str, kind: str, settings: dict[str, float], truth: np.ndarray, observations: np.ndarray
) -> Any:
    case, cells = chaos.CASES[name], truth.shape[1]
    truth, observations = truth[case.every - 1 :], observations[case.every - 1 :]
    frames = (len(truth) - 1) // case.every * case.every
    truth, seen = truth[: frames + 1].astype(float), np.flatnonzero(~np.isnan(observations[0]))
    sensor = modelling.partial_Id_Obs(cells, seen) | {"noise": case.std**2}
    sensor["localizer"] = nd_Id_localization((cells,), (max(1, cells // 20),), seen)
    system = modelling.HiddenMarkovModel(
        {"M": cells, "model": _step(case.system), "noise": 0},
        sensor,
        modelling.Chronology(dt=1, dko=case.every, K=frames, BurnIn=0),
        modelling.GaussRV(mu=truth[0], C=chaos.FIRST_VARIANCE),
    )
    dapper.set_seed(1)
    method, began = getattr(da, kind)(N=case.members, rot=True, **settings), time.perf_counter()
    method.assimilate(system, truth, observations[case.every : frames + 1 : case.every, seen], store_u=True)
    seconds = time.perf_counter() - began
    mean = np.array(method.stats.mu.u)
    mean[case.every :: case.every] = method.stats.mu.a
    return {"rmse": chaos.rmse(name, mean, truth), "ms per frame": 1e3 * seconds / frames}


def _step(system: str) -> Callable[..., np.ndarray]:
    step, count, dt = {
        "lorenz96": (Lorenz96.step, 1, 0.05),
        "lorenz63": (Lorenz63.step, 25, 0.01),
        "ks": (KS.Model(dt=0.5, DL=32, Nx=128).step, 2, 0.5),
    }[system]
    return lambda x, *_: functools.reduce(lambda state, _: step(state, 0.0, dt), range(count), x)
