"""Tables as batch jobs: batches, time limits, probes and other machines, with a toy filter."""

import dataclasses
import importlib.metadata
import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jenjoi
from experiments import all_tables, ks, tables
from experiments.common import batches, figures, probes, reporting, rows, runner, twins
from experiments.common.jobs import Job
from experiments.common.ledger import Ledger
from jenjoi.methods import Method, diagnose

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore:the members", "ignore:.*outside the model")


def toy(factor=1.0):
    """A new class each time, under one name, as after an edit."""

    @dataclasses.dataclass(frozen=True)
    class Persistence(Method):
        """Repeats the last frame with some noise, and diverges from a start that is far too large."""

        needs: ClassVar = ()
        setting: Any = None

        def analyse(self, model, past, memory, likelihood, key):
            future = past[:, -1:] + 0.1 * jax.random.normal(key, (len(past), *model.forecast_error.shape))
            window = jnp.concatenate([past, factor * future], axis=1)
            window = jnp.where((likelihood.frames[0] > 0) & (jnp.abs(past).max() > 1e3), jnp.nan, window)
            return window, memory, diagnose(likelihood, window).plus(log_likelihood=jnp.float32(0))

    return Persistence()


PERSISTENCE = toy()


class Table:
    """Three trajectories in each of two cases, from a simulator of white noise."""

    def __init__(self, folder, model, monkeypatch):
        self.method, self.folder, self.scales = PERSISTENCE, folder, []
        self.system = dataclasses.replace(ks.SYSTEM, simulate=self._simulate)
        monkeypatch.setattr(jenjoi, "load", lambda name: model)
        monkeypatch.setattr(rows, "row", lambda name, *_: rows.Row(name, self.method, model, 4))
        monkeypatch.setattr(figures, "curves", lambda *_: figures.Figure(figsize=(1, 1)))

    def _simulate(self, key, frames, **physics):
        random = np.random.default_rng(jax.random.key_data(key).tolist())
        return (self.scales.pop(0) if self.scales else 1) * random.standard_normal((frames, 8), np.float32)

    def config(self, name="work", **settings):
        config = tables._config("ks_table")
        config.update(workdir=str(self.folder / name), method="toy", frames=3, trajectories=3)
        config.update(only="bernoulli-0.1,bernoulli-2", **settings)
        return config

    def run(self, name="work", **settings):
        runner.run(self.system, self.config(name, **settings))
        return json.loads((self.folder / name / "results.json").read_text())["runs"]


@pytest.fixture
def table(tmp_path, exact_model, monkeypatch):
    return Table(tmp_path, exact_model, monkeypatch)


def scores(runs):
    return [run["crps"] for run in runs]


def test_batches_give_the_scores_of_single_runs_from_one_program(table, monkeypatch):
    sizes, program = [], batches._program
    monkeypatch.setattr(batches, "_program", lambda job, size: sizes.append(size) or program(job, size))
    alone, together = table.run("alone", trajectories=5), table.run("together", trajectories=5, batch=4)
    assert sizes == [4] and len(set(scores(alone))) == 5
    assert scores(together) == pytest.approx(scores(alone), rel=1e-4)
    assert [run["id"] for run in together] == [run["id"] for run in alone]
    assert [run["batch"] for run in alone] == [1] * 10
    assert [run["batch"] for run in together] == [4] * 8 + [2] * 2
    assert together[0]["hardware"] == reporting.hardware() | {"devices": 1}


def test_each_case_of_a_batch_keeps_its_own_error(table, ks_model):
    config = table.config()
    row, cases = rows.Row("letkf", jenjoi.methods.LETKF(), ks_model, 4), runner._cases(config)
    jobs = [Job.of(name, case, row, 0) for name, case in cases.items()]
    problems = [twins.twin(table.system, job.config, 4, 0) for job in jobs]
    _, seen, stds, *_ = batches._arguments(jobs, problems)
    assert stds.ravel().tolist() == pytest.approx([0.1, 2.0])
    np.testing.assert_array_equal(seen, [problem.observations for problem in problems])


@pytest.mark.parametrize(("computing", "share"), [(24, 3), (8, 2)])
def test_a_run_has_its_share_of_its_batchs_time_less_any_wait(table, monkeypatch, computing, share):
    wall, used = iter(range(0, 1000, 12)), iter(range(0, 1000, computing))
    clock = {"perf_counter": lambda: next(wall), "process_time": lambda: next(used)}
    monkeypatch.setattr(runner, "time", type("Clock", (), clock))
    assert [run["seconds"] for run in table.run(trajectories=2, batch=4)] == [share] * 4


@pytest.mark.parametrize("batch", [1, 4])
def test_a_trajectory_that_diverges_spoils_no_other(table, batch, capsys):
    sound = scores(table.run("sound", trajectories=2, batch=batch))
    table.scales = [1e5]
    found = scores(table.run(trajectories=2, batch=batch))
    assert np.isnan(found[::2]).all() and found[1::2] == sound[1::2]
    assert "diverged" in capsys.readouterr().out


def test_outside_a_table_a_divergence_in_a_batch_is_an_error(table):
    table.scales = [1, 1e5]
    config = table.config(trajectories=4, batch=4)
    config.update(cases=(), only="")
    with pytest.raises(jenjoi.DivergenceError, match="trajectory 2"):
        runner.run(table.system, config)


def test_an_accelerator_takes_what_fits_and_compiles_in_threads(table, monkeypatch):
    threads, planned = set(), batches._planned_bytes

    def a_megabyte_each(program):
        threads.add(threading.current_thread())
        assert planned(program) > 0
        return 1e6 * program.out_info.shape[0]

    monkeypatch.setattr(batches, "on_an_accelerator", lambda: True)
    monkeypatch.setattr(batches, "_planned_bytes", a_megabyte_each)
    monkeypatch.setattr(batches, "device_memory", lambda devices: 9e6)
    runs = table.run(method="one,other", trajectories=4)
    assert [run["batch"] for run in runs] == [4] * 16 and scores(runs[:8]) == scores(runs[8:])
    assert threads and threading.main_thread() not in threads


def test_a_job_in_pieces_gets_further_each_time_and_ends_as_an_unbroken_one(table, capsys):
    assert table.run(minutes=0.0) == [] and "6 runs to go" in capsys.readouterr().out
    for done in range(1, 6):
        assert len(table.run(minutes=1e-9)) == done
        said = capsys.readouterr().out
        assert f"{6 - done} runs to go" in said and "CRPS" not in said
    assert scores(table.run(minutes=1e-9)) == scores(table.run("unbroken", minutes=60.0))
    assert "to go" not in capsys.readouterr().out


def test_one_command_runs_all_three_tables_in_their_own_folders(monkeypatch):
    given, shared = [], all_tables.get_config()
    monkeypatch.setattr(runner, "run_all", given.extend)
    shared.update(workdir="here", batch=50, minutes=7.0)
    all_tables.run(shared)
    assert [system.name for system, _ in given] == ["ks", "arz", "kolmogorov"]
    for system, config in given:
        expected = tables._config(f"{system.name}_table")
        assert set(shared) <= set(expected)
        expected.update(workdir=str(Path("here") / f"{system.name}-table"), batch=50, minutes=7.0)
        assert config.to_dict() == expected.to_dict()


def test_tables_of_one_job_share_its_time_limit(table, capsys):
    configs = [(table.system, table.config(name, trajectories=1, minutes=1e-9)) for name in "ab"]
    for left in (3, 2, 1):
        runner.run_all(configs)
        assert f"{left} runs to go" in capsys.readouterr().out
    runner.run_all(configs)
    assert capsys.readouterr().out.count("wrote results.json") == 2


@pytest.mark.parametrize("setting", [{"batch": -1}, {"minutes": -1.0}, {"changed": "ignore"}])
def test_a_bad_setting_of_the_job_is_named(table, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        table.run(**setting)


def test_a_table_notices_other_numbers_and_not_rounding(table):
    first = table.run()
    table.method = toy(1 + 1e-6)
    assert table.run() == first

    table.method = toy(10.0)
    with pytest.raises(ValueError, match="toy now computes other numbers than for its 6 runs"):
        table.run()
    again = table.run(changed="rerun", trajectories=1)
    assert len(again) == 2 and min(scores(again)) > 10 * max(scores(first))
    assert table.run(trajectories=1) == again

    table.method = PERSISTENCE
    assert table.run(changed="keep", trajectories=1) == table.run(trajectories=1) == again


def test_small_changes_add_up_and_divergence_is_a_change(tmp_path, table):
    table.run(trajectories=1)
    ledger = Ledger(tmp_path / "work" / "results.json", resume=True)
    recorded = np.array(ledger.probe_of("toy"))
    ledger.check("toy", list(recorded * (1 + 0.7 * probes.TOLERANCE)), "stop")
    for factor in (1 + 1.4 * probes.TOLERANCE, np.nan):
        with pytest.raises(ValueError, match="other numbers"):
            ledger.check("toy", list(recorded * factor), "stop")


def test_runs_of_an_earlier_release_keep_their_hardware_and_get_a_probe(table, tmp_path, capsys):
    new = ("hardware", "batch", "truth")
    runs = [{name: x for name, x in run.items() if name not in new} for run in table.run(trajectories=1)]
    (tmp_path / "work" / "results.json").write_text(json.dumps({"hardware": {"device": "old"}, "runs": runs}))
    assert [run["hardware"]["device"] == "old" for run in table.run(trajectories=2)] == [1, 1, 0, 0]
    assert "2 runs of toy have no probe" in capsys.readouterr().out


def test_a_table_goes_on_where_the_truths_differ_and_says_so(table, tmp_path, capsys):
    table.run(method="one", trajectories=1)
    table.run(method="two", trajectories=1)
    assert "warning" not in capsys.readouterr().out
    table.scales = [1.01]
    assert len(table.run(method="three", trajectories=1, data=str(tmp_path / "elsewhere"))) == 6
    assert "the truth is not that of the other rows" in capsys.readouterr().out


def test_the_true_equation_is_known_by_its_settings_and_not_by_its_fit(exact_model):
    def job(model, noise=1e-3):
        config = tables._config("ks_table")
        config.true_equation.noise = noise
        return Job.of("sine", config, rows.Row("letkf-true", jenjoi.methods.LETKF(), model, 40), 0)

    here, there = job(exact_model), job(exact_model.replace(scale=exact_model.scale * 1.001))
    assert here.identity == there.identity != job(exact_model, noise=0.1).identity
    assert here.answers_to(here._named(here._weights))


def test_an_id_follows_nested_settings_and_no_address(exact_model):
    @dataclasses.dataclass(frozen=True)
    class Sampler:
        levels: int = 4

    def identity(setting):
        row = rows.Row("mine", dataclasses.replace(PERSISTENCE, setting=setting), exact_model, 4)
        return Job.of("sine", tables._config("ks_table"), row, 0).identity

    assert len({identity(setting) for setting in (None, Sampler(), Sampler(8), np.arange(2.0))}) == 4
    assert len({identity(function) for function in [lambda x: x for _ in range(2)]}) == 1


def test_the_package_needs_no_installed_metadata():
    assert jenjoi.__version__ == importlib.metadata.version("jenjoi")
    assert not [
        path for path in (ROOT / "src").rglob("*.py") if "importlib.metadata" in path.read_text("utf-8")
    ]


@pytest.mark.slow
def test_a_batch_is_split_among_devices(tmp_path):
    start = np.load(ROOT / "tests" / "fixtures" / "ks-start.npy")
    np.save(tmp_path / "truths.npy", np.reshape(jenjoi.systems.ks.solve(start, 27), (3, 9, 256)))
    settings = {"workdir": tmp_path, "truths": tmp_path / "truths.npy", "method": "letkf", "only": "sine"}
    settings |= {"frames": 5, "trajectories": 3, "devices": "all"}
    command = [sys.executable, "-m", "experiments.ks", "--config=experiments/configs/ks_table.py"]
    command += [f"--config.{name}={value}" for name, value in settings.items()]
    subprocess.run(command, check=True, cwd=ROOT, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    runs = json.loads((tmp_path / "results.json").read_text())["runs"]
    assert [(run["batch"], run["hardware"]["devices"]) for run in runs] == [(2, 2), (2, 2), (1, 2)]
    assert len(set(scores(runs))) == 3 and max(scores(runs)) < 0.01
