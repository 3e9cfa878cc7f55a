"""Time and memory of the Gaussian model at two sizes, ten times apart, each in a process of its own.

python -m experiments.scaling [--case=image,sites,mesh]
"""

import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from absl import flags
from scipy import ndimage

import jenjoi
from experiments.common import reporting

_SIZES = {"image": (100_000, 1_000_000), "sites": (1000, 10_000), "mesh": (10_000, 100_000)}
_NOISE, _FRAMES = 0.05, 100


def _image(cells: int) -> float:
    """One image, a third of it under clouds."""
    random, side = np.random.default_rng(0), round(cells**0.5)
    smooth = [ndimage.gaussian_filter(random.standard_normal((side, side)), width) for width in (12, 3, 6)]
    truth = smooth[0] / smooth[0].std() + 0.3 * smooth[1] / smooth[1].std()
    clouds = smooth[2] > np.quantile(smooth[2], 2 / 3)
    gappy = np.where(clouds, np.nan, truth + _NOISE * random.standard_normal(truth.shape))
    result = jenjoi.fill(gappy, mask=np.ones(truth.shape, bool))
    return float(jenjoi.metrics.skill(result.ensemble, np.where(clouds, truth, np.nan)))


def _points(count: int, mesh: bool) -> float:
    """Waves that drift over scattered points, of which a twentieth report. A mesh is a fan of triangles."""
    random = np.random.default_rng(0)
    places, waves = random.random((count, 2)), 6 * random.standard_normal((2, 40))
    phases = np.cumsum(0.3 * random.standard_normal((_FRAMES, 40)), axis=0) + random.uniform(0, 7, 40)
    values = (np.cos(phases) @ np.cos(places @ waves).T + np.sin(phases) @ np.sin(places @ waves).T) / 20**0.5
    coords = {"time": np.arange(_FRAMES), "x": ("site", places[:, 0]), "y": ("site", places[:, 1])}
    data = xr.Dataset({"u": (("time", "site"), values)}, coords)
    if mesh:
        corners = (places[:, None] + 1e-3 * np.array([[1, 0], [-1, 1], [0, -1]])).reshape(-1, 2)
        about = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "corners"}
        data = data.drop_vars(["x", "y"]).assign(
            mesh=((), 0, about),
            corners=(("site", "three"), np.arange(3 * count).reshape(-1, 3)),
            nx=("node", corners[:, 0]),
            ny=("node", corners[:, 1]),
        )
        data["u"].attrs = {"mesh": "mesh", "location": "face"}
    model, truth = jenjoi.train(data.isel(time=slice(-20)), method="kalman"), data["u"][-20:]
    result = jenjoi.filter(model, truth.where(np.arange(count) % 20 == 0), _NOISE)
    members = result.ensemble["u"] if mesh else result.ensemble
    return float(jenjoi.metrics.skill(members.values, truth.values))


def _measured(case: str, size: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    error = _image(size) if case == "image" else _points(size, case == "mesh")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"Seconds": time.perf_counter() - began, "Peak GB": peak, "RMSE": error}


def main() -> None:
    rows = {}
    for case, size in [(name, size) for name in flags.FLAGS.case for size in _SIZES[name]]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows[f"{case}, {size:,}"] = pool.apply(_measured, (case, size))
        reporting.write_json(
            Path(flags.FLAGS.workdir) / "scaling.json", {"hardware": reporting.hardware(), "table": rows}
        )
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    flags.DEFINE_list("case", list(_SIZES), "The kinds of record.")
    flags.DEFINE_string("workdir", "runs", "Where to write scaling.json.")
    reporting.launch(main)
