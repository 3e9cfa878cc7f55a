import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import xarray as xr

import jenjoi
from jenjoi.cli import main


@pytest.fixture
def run(weather, weather_model, stations, sparse, tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds a model and its files, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    jenjoi.save(weather_model, "model")
    weather.to_netcdf("truth.nc")
    sparse.to_netcdf("sparse.nc")
    np.save("sparse.npy", sparse.values)
    stations.to_csv("stations.csv", index=False)

    def command(line, status=0):
        found, printed = main(line.split()), capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return command


@pytest.mark.slow
def test_from_an_archive_and_a_table_to_scores_and_plots(run, truth):
    run("train truth.nc --variable slp --steps 0 --out trained --quiet")
    run("filter trained stations.csv --std 50 --out analysis.nc --quiet")
    analysis = xr.load_dataset("analysis.nc")
    assert (analysis.slp.dims, analysis.slp.units, analysis.Conventions) == (
        ("member", "time", "lat", "lon"),
        "Pa",
        "CF-1.8",
    )
    np.testing.assert_array_equal(analysis.time, truth.time)
    scores = json.loads(run("score analysis.nc truth.nc --json"))["slp"]
    squares = ((analysis.slp.mean("member") - truth) ** 2).weighted(np.cos(np.radians(truth.lat)))
    assert scores["skill"] == pytest.approx(float(squares.mean()) ** 0.5, rel=1e-3)
    assert scores["skill"] < 0.5 * truth.std()
    for kind in ("fields", "scores", "ranks"):
        run(f"plot analysis.nc --truth truth.nc --kind {kind} --out {kind}.svg")
    assert "error" in Path("fields.svg").read_text()
    run("plot analysis.nc --stations stations.csv --out moving.gif")
    assert PIL.Image.open("moving.gif").n_frames == 6


@pytest.mark.parametrize("source", ["sparse.nc", "sparse.npy"])
def test_gridded_files_give_the_librarys_result(run, weather_model, sparse, source):
    run(f"filter model {source} --std 50 --forecast 6 --out analysis.nc --quiet")
    result = jenjoi.filter(weather_model, sparse.values, 50.0)
    expected = np.concatenate(
        [result.ensemble, jenjoi.forecast(weather_model, 6, result.state).ensemble], axis=1
    )
    analysis = xr.load_dataarray("analysis.nc")
    np.testing.assert_array_equal(analysis, expected)
    assert len(set(np.diff(analysis.time))) == 1


def test_chunks_and_saved_states_repeat_the_unbroken_run(run, weather):
    weather[380:392].to_netcdf("twelve.nc")
    run("filter model twelve.nc --std 50 --chunk 6 --keep moments --out whole.nc --quiet")
    run("filter model twelve.nc --std 50 --end 2002-01-21 --save-state state --out first.nc --quiet")
    run("filter model twelve.nc --std 50 --start 2002-01-22 --initial state --out second.nc --quiet")
    parts = xr.concat([xr.load_dataarray(f"{name}.nc") for name in ("first", "second")], "time")
    xr.testing.assert_allclose(xr.load_dataset("whole.nc").slp_spread, parts.std("member", skipna=False))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter model stations.csv --std 50 --out truth.nc", "--overwrite"),
        ("filter model sparse.nc --std 50 --out sparse.nc --overwrite", "also an input"),
        ("filter model sparse.nc --std 50 --out a.nc --save-state model --overwrite", "also the model"),
        ("filter model sparse.npy --out a.nc", "std is missing"),
        ("filter model stations.csv --std 1 --out a.nc --reports a.nc", "same path"),
        ("filter model stations.csv --std 1 --out a.nc --method enjoi --lag 2", "has no lag"),
        ("verify model sparse.nc --std 1", "is gridded"),
        ("filter model sparse.nc --std -1 --out a.nc", "std holds -1"),
        ("filter model absent.csv --std 1 --out a.nc", "absent.csv"),
        ("filter nothing sparse.nc --std 1 --out a.nc", "unknown model"),
        ("filter model sparse.nc --std 1 --method best --out a.nc", "transform"),
        ("filter ks sparse.nc --std 1 --out a.nc", "grid"),
        ("train truth.nc --variable sst --out other", "unknown variable 'sst'; truth.nc has ['slp']"),
        ("train truth.nc --out model", "--overwrite"),
        ("train stations.csv --out other --variable rain", "rain"),
        ("score truth.nc truth.nc", "no member dimension"),
        ("plot truth.nc --kind ranks --out a.png", "needs --truth"),
    ],
)
def test_bad_input_prints_one_line_and_touches_nothing(run, line, message):
    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = files()
    printed = run(line + " --quiet" * line.startswith("filter"), status=1)
    assert message in printed
    assert printed.count("\n") == 1
    assert files() == before


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_netcdf_file_is_refused(run, weather, kind):
    weather.to_netcdf("cut.nc", format=kind, engine="netcdf4")
    Path("cut.nc").write_bytes(Path("cut.nc").read_bytes()[:50_000])
    assert "truncated" in run("train cut.nc --out other", status=1)


@pytest.mark.slow
def test_the_demo_scores_its_own_files(run):
    printed = run("demo --frames 60")
    scores = json.loads(run("score jenjoi-demo/analysis.nc jenjoi-demo/truth.nc --json"))["u"]
    assert f"CRPS {scores['crps']:.4g}" in printed
    blind = float(re.search(r"without them: CRPS (\S+)", printed)[1])
    assert scores["crps"] < blind / 3


@pytest.mark.slow
def test_the_first_run_finds_the_truth_and_writes_its_scores_and_figure(tmp_path):
    def run(*changes):
        flags = ["--config=experiments/configs/ks.py", f"--config.workdir={tmp_path}", "--config.frames=60"]
        command = [sys.executable, "-m", "experiments.ks", *flags, "--config.method=transform", *changes]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
        (row,) = json.loads((tmp_path / "results.json").read_text())["runs"]
        return row

    seeing, blind = run(), run("--config.pattern=forecast")
    assert (seeing["case"], blind["case"]) == ("bernoulli 0.5", "forecast 0.5")
    assert seeing["late crps"] < blind["late crps"] / 3
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
