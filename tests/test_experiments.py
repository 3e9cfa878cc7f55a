import importlib
import itertools
import json

import jax
import numpy as np
import pytest

import jenjoi
from experiments import arz, kolmogorov, ks, tables
from experiments.common import cost, probes, rows, runner, twins
from experiments.common.jobs import Job
from experiments.common.ledger import Ledger
from experiments.configs import ks_table

PUBLISHED = ("ks_table", "ks_stress", "ks_scenarios", "arz_table", "kolmogorov_table")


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


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_runs_are_those_of_todays_configs_and_models(name, monkeypatch):
    config = tables._config(name)
    system = importlib.import_module(f"experiments.{config.model}").SYSTEM
    model, cases = jenjoi.load(config.model), runner._cases(config)
    published = Ledger(tables.RESULTS / f"{name}.json", resume=True)
    # The simulator's model is fitted to a chaotic run, which differs between machines. Its id must not.
    monkeypatch.setattr(twins, "training_data", lambda *_: None)
    monkeypatch.setattr(jenjoi, "from_simulator", lambda *_, **__: model)
    for method, case in itertools.product(config.method.split(","), cases):
        job = Job.of(case, cases[case], rows.row(method, system, model, config), 1)
        run = published.runs[job.cell]
        assert run["id"] == job.resized(run["frames"], run["steps"]).identity, job.cell
        assert published.probe_of(method), f"{method} has no probe; resume its table with --config.minutes=0"


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("system", [ks.SYSTEM, arz.SYSTEM, kolmogorov.SYSTEM], ids=lambda system: system.name)
def test_the_published_runs_are_those_of_todays_code(system, tmp_path):
    model, found = jenjoi.load(system.name), {}
    for name in (name for name in PUBLISHED if name.startswith(system.name)):
        config, published = tables._config(name), Ledger(tables.RESULTS / f"{name}.json", resume=True)
        config.data = str(tmp_path)
        for method in config.method.split(","):
            if method not in found:
                found[method] = probes.probe(rows.row(method, system, model, config), model)
            assert probes.change(published.probe_of(method), found[method]) <= probes.TOLERANCE, (
                name,
                method,
            )


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("method", ["transform", "fast_enjoi"])
def test_a_probe_does_not_amplify_rounding(method, ks_model, monkeypatch):
    row = rows.row(method, ks.SYSTEM, ks_model, ks_table.get_config())
    exact = probes.probe(row, ks_model)
    for _ in range(4):
        monkeypatch.setattr(probes, "_SPREAD", probes._SPREAD * (1 + 1e-6))
        assert 0 < probes.change(exact, probes.probe(row, ks_model)) < probes.TOLERANCE / 10


def blocks_and_weights(settings):
    network = jenjoi.UNet(**settings)
    fields = np.zeros((1, 9, *[16] * len(network.periodic)))
    shapes = jax.eval_shape(lambda: network.init(jax.random.key(0), fields, np.ones(1), 9, "joint"))["params"]
    return sum(layer.endswith("_first") for layer in shapes), sum(x.size for x in jax.tree.leaves(shapes))


@pytest.mark.parametrize("name", ["ks", "arz", "kolmogorov"])
def test_the_gpu_configs_have_the_papers_size(name):
    blocks, weights = blocks_and_weights(tables._config(f"{name}_unet").training.network)
    assert blocks == (18 if name == "kolmogorov" else 24)
    assert 10**7 < weights < 10**8


def test_the_gpu_config_of_kolmogorov_flow_trains_the_papers_joint_network():
    config = tables._config("kolmogorov_joint_unet")
    assert config.train_joint and config.joint.network.widths == (128, 128, 256, 1024)
    assert blocks_and_weights(config.joint.network)[0] == 24
