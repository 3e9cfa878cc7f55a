"""Running every day, and on clusters: nothing is lost, and no stale result comes back."""

import os
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jobs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.cli import main
from jenjoi.runtime import cluster, memory
from jenjoi.runtime.arrays import digest
from jenjoi.storage import store
from jenjoi.training.archive.record import read_record


@pytest.fixture(scope="module")
def six_hourly():
    """Models of one and of two future frames."""
    coords = {"time": pd.date_range("2008", periods=400, freq="6h"), "x": np.arange(8)}
    data = xr.DataArray(
        jobs.RECORD, coords, name="u", attrs={"units": "degC", "standard_name": "air_temperature"}
    )
    return {future: jenjoi.train(data, 1, future, steps=0, calibrate=False) for future in (1, 2)}


@pytest.fixture
def cycle(six_hourly, tmp_path, monkeypatch, capsys):
    """Runs the command on hourly reports of some days of January, and returns the analysis."""
    monkeypatch.chdir(tmp_path)
    for future, model in six_hourly.items():
        jenjoi.save(model, f"model-{future}")

    def run(days, options="", future=1, bias=0.0, status=0):
        hours = [pd.Timestamp(2009, 1, day, hour) for day in days for hour in range(24)]
        rows = [(time, x, np.sin(time.hour + time.day + x) + bias) for time in hours for x in (1, 4.5)]
        pd.DataFrame(rows, columns=["time", "x", "u"]).to_csv("day.csv", index=False)
        line = (
            f"filter model-{future} day.csv --std 1 --method letkf --out out.nc --overwrite --quiet {options}"
        )
        assert main(line.split()) == status, capsys.readouterr().err
        run.said = capsys.readouterr().err
        return status or xr.load_dataset("out.nc")

    return run


DAILY = "--initial state --save-state state"


@pytest.mark.parametrize("future", [1, 2])
@pytest.mark.slow
def test_files_cut_at_midnight_give_the_unbroken_run(cycle, future):
    whole = cycle([5, 6], future=future)
    cycle([5], "--save-state state", future)
    tuesday = cycle([6], DAILY, future)
    assert cycle.said == ""
    xr.testing.assert_allclose(tuesday, whole.isel(time=slice(4, None)), atol=1e-4)


@pytest.mark.slow
def test_reports_that_a_state_has_used_are_not_used_again(cycle):
    cycle([5], "--save-state state")
    xr.testing.assert_allclose(cycle([5, 6], "--initial state"), cycle([6], "--initial state"))


def test_a_day_can_be_run_again_after_a_mistake_but_no_earlier_one(cycle):
    cycle([5], "--save-state state")
    right = cycle([6], "--initial state")
    cycle([6], DAILY, bias=3.0)
    for _ in range(2):
        xr.testing.assert_equal(cycle([6], DAILY), right)
        assert "running them again" in cycle.said
    saved = digest(jenjoi.load("state"))
    cycle([5], DAILY, status=1)
    assert digest(jenjoi.load("state")) == saved


def test_a_checkpoint_of_moments_holds_no_members(cycle):
    moments = cycle([5], "--keep moments --checkpoint chunks")
    shapes = [array.shape for array in store.read(Path("chunks/chunk-00000000"))[1].values()]
    assert (5, 8) in shapes
    assert (10, 5, 8) not in shapes
    assert (moments.u_mean.standard_name, moments.u_spread.attrs.get("standard_name")) == (
        "air_temperature",
        None,
    )


@pytest.mark.filterwarnings("ignore:The ioos_sos checker")
@pytest.mark.parametrize("keep", ["members", "moments"])
@pytest.mark.parametrize("grid", ["across Greenwich", "projected"])
def test_the_output_passes_the_cf_checker(weather, weather_model, tmp_path, grid, keep):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    data = weather.rename("p (sea/level)").assign_attrs(standard_name="air_pressure_at_mean_sea_level")
    if grid == "projected":
        coords = {
            n: (n, 1e5 * np.arange(size), {"standard_name": f"projection_{n}_coordinate", "axis": n.upper()})
            for n, size in [("y", 7), ("x", 9)]
        }
        mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "longitude_of_projection_origin": 0.0}
        mapping |= {"latitude_of_projection_origin": 50.0, "false_easting": 0, "false_northing": 0}
        lon, lat = np.meshgrid(data.lon, data.lat)
        coords |= {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon), "crs": ((), 0, mapping)}
        data = data.rename(lat="y", lon="x").assign_coords(
            coords | {"height": ((), 2, {"units": "m", "standard_name": "height"})}
        )
    else:
        data = data.assign_coords(lon=data.lon % 360)
    jenjoi.save(weather_model.replace(labels=read_record(data, False, False).labels), tmp_path / "model")
    data[:6].rename("p").to_netcdf(tmp_path / "seen.nc")
    line = "filter {0}/model {0}/seen.nc --std 50 --method letkf --out {0}/out.nc --quiet --keep " + keep
    assert main(line.format(tmp_path).split()) == 0
    CheckSuite.load_all_available_checkers()
    report = tmp_path / "report.txt"
    passed, crashed = ComplianceChecker.run_checker(
        str(tmp_path / "out.nc"), ["cf:1.8"], 0, "normal", output_filename=str(report)
    )
    assert (passed, crashed) == (True, False), report.read_text()
    assert grid != "projected" or {"crs", "lat", "height"} <= set(
        xr.load_dataset(tmp_path / "out.nc").variables
    )


@pytest.mark.parametrize("folder", ["run[1]", "a*b?", "50% #1|é"])
def test_a_save_below_any_folder_can_be_loaded(weather_model, tmp_path, folder):
    for _ in range(2):
        jenjoi.save(weather_model, tmp_path / folder / "model", overwrite=True)
    assert digest(jenjoi.load(tmp_path / folder / "model")) == digest(weather_model)


def test_a_save_that_does_not_read_back_replaces_nothing(weather_model, ks_model, tmp_path, monkeypatch):
    jenjoi.save(weather_model, tmp_path / "model")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="does not read back"):
        patch.setattr("orbax.checkpoint.Checkpointer.save", lambda _, place, arrays: place.mkdir())
        jenjoi.save(ks_model, tmp_path / "model", overwrite=True)
    assert digest(jenjoi.load(tmp_path / "model")) == digest(weather_model)


def test_the_folder_is_synced_after_the_rename(weather_model, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, (tmp_path / "model").exists()))
    )
    jenjoi.save(weather_model, tmp_path / "model")
    assert synced[-1] == (tmp_path.stat().st_ino, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out file/model", "Not a directory"),
        ("--out " + "m" * 250, "too long"),
        ("--out mounted", "mount point"),
        ("--out gs://bucket/model", "is a URL"),
        ("--out model --checkpoint gs://bucket/run", "is a URL"),
        ("--out model --checkpoint file/run", "Not a directory"),
    ],
)
def test_an_output_that_cannot_be_written_is_found_first(tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", jobs.RECORD), Path("file").touch(), Path("mounted").mkdir()
    monkeypatch.setattr(os.path, "ismount", lambda path: Path(path).name == "mounted")
    monkeypatch.setattr("jenjoi.training.archive.record.Record.dataset", None)
    assert main(f"train data.npy {options}".split()) == 1
    assert message in capsys.readouterr().err
    assert sorted(os.listdir()) == ["data.npy", "file", "mounted"]


@pytest.mark.parametrize("changed", ["operator", "simulator"])
def test_a_stream_knows_its_code_by_what_it_computes(tmp_path, changed):
    def run(gain):
        gains = {"operator": np.ones(8), "simulator": np.ones(8), changed: np.full(8, gain)}
        model = jenjoi.from_simulator(lambda x: jnp.sin(gains["simulator"] * x), [jobs.RECORD], noise=0.1)
        options = {"method": "bootstrap", "operator": lambda x: gains["operator"] * x, "checkpoint": tmp_path}
        return digest(list(jenjoi.stream(model, jobs.RECORD[:2], 1.0, **options)))

    assert run(0.5) == run(0.5)
    with pytest.raises(ValueError, match=f"different [a-z, ]*{changed}"):
        run(0.6)


def test_training_goes_on_with_other_memory_and_never_refits(tmp_path, monkeypatch):
    monkeypatch.setattr("jenjoi.training.network.loop.validate", lambda *_: np.zeros(3))
    monkeypatch.setattr(
        "jenjoi.training.network.loop._step",
        lambda _, learner, *__: (learner.replace(step=learner.step + 1), 0.0),
    )
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr("jenjoi.training.from_archive._Fit.tuned", None)
        jobs.train(100, checkpoint=tmp_path)
    begun = jenjoi.load(tmp_path / "begun")
    monkeypatch.setattr("jenjoi.training.from_archive.surrogate_model", None)
    monkeypatch.setattr("jenjoi.training.from_archive.frame_memory", lambda _: 100 * 8 * 32)
    finished = jobs.train(100, checkpoint=tmp_path)
    assert digest((finished.mean, finished.surrogate)) == digest((begun.mean, begun.surrogate))
    monkeypatch.setattr("jenjoi.training.archive.record.Record.dataset", None)
    assert digest(jobs.train(100, checkpoint=tmp_path)) == digest(finished)


@pytest.mark.parametrize(
    ("group", "limit"),
    [
        ("0::/slurm/job_1/step_0/task_0", "slurm/job_1/memory.max"),
        ("4:memory:/slurm/job_1", "memory/slurm/job_1/memory.limit_in_bytes"),
    ],
)
def test_a_task_budgets_its_share_of_its_jobs_memory(tmp_path, monkeypatch, group, limit):
    for name, text in {"proc/self/cgroup": group, f"sys/fs/cgroup/{limit}": "600000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "2"})
    assert memory.machine_memory() == 2e8


SLURM = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_LOCALID": "0", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, []),
        ({"TPU_WORKER_HOSTNAMES": "worker-0,worker-1"}, [{}]),
        (SLURM | {"SLURM_STEP_TASKS_PER_NODE": "1(x4)"}, [{"local_device_ids": [0, 1, 2, 3]}]),
        (
            SLURM | {"SLURM_STEP_TASKS_PER_NODE": "2(x2)", "SLURM_LOCALID": "1"},
            [{"local_device_ids": [2, 3]}],
        ),
        (
            SLURM | {"SLURM_STEP_TASKS_PER_NODE": "4", "CUDA_VISIBLE_DEVICES": "3"},
            [{"local_device_ids": [0]}],
        ),
    ],
)
def test_a_job_is_joined_with_all_its_devices(monkeypatch, environment, expected):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr("glob.glob", lambda pattern: [])
    cluster.join_job("all")
    assert calls == expected


@pytest.mark.parametrize(
    "network", [jenjoi.PatchNetwork((2,), (True,), 8, (1,)), jenjoi.UNet((True,), (8,), 1)]
)
def test_the_first_and_last_layers_keep_full_precision(network):
    def apply(params):
        return network.apply(params, jnp.ones((1, 3, 8)), jnp.ones(1), 1, "joint", "bfloat16")

    params = jax.eval_shape(
        lambda: network.init(jax.random.key(0), jnp.ones((1, 3, 8)), jnp.ones(1), 1, "joint")
    )
    text = jax.jit(apply).trace(params).lower(lowering_platforms=("tpu",)).as_text()
    assert len(re.findall(r"(?:dot_general|convolution).*HIGHEST", text)) == 2
