"""Which method suits which posterior: one frame of independent cells, against quadrature.

python -m experiments.posteriors
"""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags
from scipy import stats

import jenjoi
from experiments.common import reporting

_CELLS, _FRAMES, _MEMBERS, _STD = 4, 12, 100, 0.3
_OPERATORS = {"y = x": lambda x: 1.0 * x, "y = exp x": jnp.exp, "y = x²": jnp.square}
_METHODS = ("kalman", "transform", "letkf", "enjoi", "fast_enjoi", "cond_pf", "bootstrap")


def main() -> None:
    warnings.simplefilter("ignore")
    random, x = np.random.default_rng(0), np.linspace(-5, 5, 2001)
    model = jenjoi.train(
        [random.standard_normal((8000, _CELLS))], 1, 1, periodic=True, steps=0, calibrate=False
    )
    truth, noise = random.standard_normal((2, _FRAMES, _CELLS))
    rows: dict[str, dict[str, float]] = {}
    for name, operator in _OPERATORS.items():
        y = np.asarray(operator(truth)) + _STD * noise
        exact = stats.norm.pdf(x) * stats.norm.pdf(y.reshape(-1, 1), operator(x), _STD)
        for method in (*_METHODS, "Ignoring y"):
            seen, run = (y, method) if method in _METHODS else (np.nan * y, "kalman")
            result = jenjoi.filter(
                model, seen, _STD, truth[:1], _MEMBERS, run, operator=operator, screen=False
            )
            pairs = zip(np.reshape(result.ensemble, (_MEMBERS, -1)).T, exact, strict=True)
            distances = [
                stats.wasserstein_distance(members, x, v_weights=weights) for members, weights in pairs
            ]
            rows.setdefault(f"`{method}`" if method in _METHODS else method, {})[name] = float(
                np.mean(distances)
            )
    reporting.write_json(
        Path(flags.FLAGS.workdir) / "posteriors.json", {"hardware": reporting.hardware(), "table": rows}
    )
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    flags.DEFINE_string("workdir", "runs", "Where to write posteriors.json.")
    reporting.launch(main)
