"""`jenjoi demo`: a twin experiment with the bundled model."""

from argparse import Namespace

import jax
import numpy as np

import jenjoi
from jenjoi import plot
from jenjoi.cli.outputs import as_dataset
from jenjoi.cli.paths import check_file
from jenjoi.cli.score import print_scores, scores_of
from jenjoi.data.formats.netcdf import write_chunks
from jenjoi.systems import ks, patterns


def run(args: Namespace) -> None:
    names = ("truth.nc", "observations.nc", "analysis.nc", "analysis.png")
    paths = [args.out / name for name in names]
    for path in paths:
        check_file(path, args.overwrite)
    model = jenjoi.load("ks")
    truth_key, where, noise, key = jax.random.split(jax.random.key(args.seed), 4)
    truth = np.asarray(ks.simulate(truth_key, args.frames))
    observations = patterns.observe(noise, truth, patterns.bernoulli(where, truth.shape, 0.1), 0.5)
    print("Kuramoto-Sivashinsky from a cold start: a tenth of the cells observed, with noise 0.5")
    result = jenjoi.filter(model, observations, 0.5, key=key, progress=True)
    blind = jenjoi.filter(model, np.nan * observations, 0.5, key=key, progress=True)
    for path, states in zip(paths, (truth, observations, result.ensemble), strict=False):
        write_chunks(path, [as_dataset(model, states, 0)], path.stem)
    plot.fields(result.ensemble, truth, observations).savefig(paths[-1], dpi=130)
    runs = {"with the observations": result, "without them": blind}
    print_scores({name: scores_of(each.ensemble, truth) for name, each in runs.items()})
    print(f"wrote {', '.join(names)} to {args.out}")
