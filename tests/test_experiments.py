import importlib
import itertools
import json

import jax
import numpy as np
import pytest

import jenjoi
from experiments import ks, tables
from experiments.common import cost, rows, runner
from experiments.common.jobs import Job
from experiments.common.ledger import Ledger
from experiments.configs import ks_table


@pytest.mark.parametrize("path", tables.PAGES, ids=lambda path: path.name)
def test_the_docs_show_the_recorded_results(path):
    page = path.read_text(encoding="utf-8")
    assert "<!-- table:" in page
    assert tables.render(page) == page


def test_the_cost_model_agrees_with_xla(ks_model):
    sizes, counted = cost.Sizes.of(ks_model), cost.xla_flops(ks_model, 10)
    assert sizes.pass_flops("joint") == pytest.approx(counted["pass"], rel=0.15)
    assert sizes.product_flops() == pytest.approx(counted["product"], rel=0.3)


def test_a_table_resumes_and_refuses_other_settings(tmp_path, monkeypatch):
    config = ks_table.get_config()
    config.update(workdir=str(tmp_path), method="letkf", frames=5, trajectories=2, only="sine")
    add = Ledger.add

    def add_then_die(*arguments):
        add(*arguments)
        raise KeyboardInterrupt

    def runs():
        return json.loads((tmp_path / "results.json").read_text())["runs"]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ledger, "add", add_then_die)
        runner.run(ks.SYSTEM, config)
    (first,) = runs()
    runner.run(ks.SYSTEM, config)
    assert runs()[0] == first
    assert runs()[1]["crps"] != first["crps"] < 0.01
    config.members = 12
    with pytest.raises(ValueError, match="different config or model"):
        runner.run(ks.SYSTEM, config)


@pytest.mark.parametrize(
    ("frames", "steps", "done"),
    [(20, 8, True), (10, 8, True), (20, 4, True), (30, 8, False), (20, 16, False), (30, 4, None)],
)
def test_a_run_gives_way_only_to_a_fuller_one(tmp_path, ks_model, frames, steps, done):
    def job(frames, steps):
        config = ks_table.get_config()
        config.update(slow_frames=frames, steps=steps)
        return Job.of("sine", config, rows.row("joint_ar-v-sda", ks.SYSTEM, ks_model, config), 0)

    Ledger(tmp_path / "results.json", resume=True).add(job(20, 8), {"frames": 20, "steps": 8})
    ledger = Ledger(tmp_path / "results.json", resume=True)
    if done is None:
        with pytest.raises(ValueError, match="different config or model"):
            ledger.has(job(frames, steps))
    else:
        assert ledger.has(job(frames, steps)) == done


@pytest.mark.parametrize("name", ["ks_table", "ks_stress", "ks_scenarios", "arz_table", "kolmogorov_table"])
def test_the_published_runs_are_those_of_todays_configs_and_models(name):
    config = tables._config(name)
    system = importlib.import_module(f"experiments.{config.model}").SYSTEM
    model, cases = jenjoi.load(config.model), runner._cases(config)
    published = Ledger(tables.RESULTS / f"{name}.json", resume=True).runs
    # The simulator's model is fitted to a chaotic run, which differs between machines.
    for method, case in itertools.product(set(config.method.split(",")) - {"letkf-true"}, cases):
        job = Job.of(case, cases[case], rows.row(method, system, model, config), 1)
        run = published[job.cell]
        assert run["id"] == job.resized(run["frames"], run["steps"]).identity, job.cell


@pytest.mark.parametrize("name", ["ks", "arz", "kolmogorov"])
def test_the_gpu_configs_have_the_papers_size(name):
    training = tables._config(f"{name}_unet").training
    network = jenjoi.UNet(**training.network)
    fields = np.zeros((1, 9, *[16] * len(network.periodic)))
    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), fields, np.ones(1), 9, "joint"))["params"]
    assert sum(layer.endswith("_first") for layer in shapes) == (12 if name == "arz" else 24)
    assert 10**7 < sum(leaf.size for leaf in jax.tree.leaves(shapes)) < 10**8
