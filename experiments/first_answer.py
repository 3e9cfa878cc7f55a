"""The CPU time from nothing to a first answer, `train` and `filter`, beside another checkout of jenjoi.

    mkdir released && git archive dc785c8 | tar x -C released
    python -m experiments.first_answer --against=released --data=DIR

Each run is a process of its own with no compilation cache, on the scoreboard's first validation trial.
The case `tutorial` times that page's two commands instead.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from absl import flags

from experiments.common import reporting

_CHECKOUT = Path(__file__).resolve().parents[1]

# These run in the other checkout too, and so use only what that has.
_SCOREBOARD = """
import json, sys, time, warnings
from pathlib import Path
import jax, numpy as np
import jenjoi
from experiments.scoreboard import cases, scoring
from experiments.scoreboard.trial import Files

warnings.simplefilter("ignore")
name, records, scratch = sys.argv[1:]
trial = cases.named([name])[0].trial(Files(Path(records), Path(scratch)), "validation", 0)
data = trial.training.data()
began = time.process_time()
model = jenjoi.train(data, **trial.training.facts)
trained = time.process_time()
members = np.asarray(trial.ours(model))
seconds = {"train seconds": trained - began, "filter seconds": time.process_time() - trained}
print(json.dumps(seconds | {"rmse": scoring.summary(np.array([scoring.block_sums(members, trial)]))["rmse"]}))
"""
_TUTORIAL = """
import contextlib, json, re, sys, tempfile, time
from pathlib import Path
import xarray as xr
from jenjoi.cli import main

script = re.search("```python(.*?)```", Path(sys.argv[1]).read_text(encoding="utf-8"), re.DOTALL)[1]
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec(script, {})
    began = time.process_time()
    main("train archive.nc --variable slp --out model".split())
    trained = time.process_time()
    main("filter model stations.csv --std 100 --out analysis.nc".split())
    seconds = {"train seconds": trained - began, "filter seconds": time.process_time() - trained}
    error = xr.load_dataset("analysis.nc").slp.mean("member") - xr.load_dataarray("truth.nc")
print(json.dumps(seconds | {"rmse": float((error**2).mean() ** 0.5)}))
"""


def measured(checkout: Path, case: str, records: Path, scratch: Path) -> dict[str, float]:
    """The seconds and the RMSE of one `case`, by the code in `checkout`."""
    environment = os.environ | {"PYTHONPATH": "src", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    if case == "tutorial":
        command = [sys.executable, "-c", _TUTORIAL, str(_CHECKOUT / "docs" / "tutorial.md")]
    else:
        command = [sys.executable, "-c", _SCOREBOARD, case, str(records.resolve()), str(scratch.resolve())]
    output = subprocess.run(command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def main() -> None:
    options, workdir = flags.FLAGS, Path(flags.FLAGS.workdir)
    workdir.mkdir(parents=True, exist_ok=True)
    checkouts = {"baseline": Path(options.against), "ours": _CHECKOUT}
    path = workdir / "results.json"
    rows = json.loads(path.read_text(encoding="utf-8"))["cases"] if path.exists() else {}
    for case in options.case:
        theirs, ours = (measured(x, case, Path(options.data), workdir / "data") for x in checkouts.values())
        before, after = (x["train seconds"] + x["filter seconds"] for x in (theirs, ours))
        ratios = {"time ratio": after / before, "rmse ratio": ours["rmse"] / theirs["rmse"]}
        rows[case] = ours | {"baseline seconds": before} | ratios
        reporting.write_json(path, {"hardware": reporting.hardware(), "cases": rows})
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    flags.DEFINE_string("against", None, "The root of the checkout to compare with.", required=True)
    flags.DEFINE_string("data", ".", "The folder of outside records.")
    flags.DEFINE_list("case", ["tutorial", "pressure", "lorenz96"], "Cases of the scoreboard, or tutorial.")
    flags.DEFINE_string("workdir", "runs/first_answer", "Where to write.")
    reporting.launch(main)
