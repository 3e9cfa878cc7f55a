"""Grids that are trained on in tiles, and split among devices and processes."""

import json
import pickle

import jax
import jobs
import numpy as np
import pytest
import xarray as xr
from jobs import finish, launch, two_processes

import jenjoi
from experiments import large_grids
from jenjoi.cli import main
from jenjoi.runtime.slabs import Slab
from jenjoi.training.network.loop import compiled_step
from jenjoi.training.network.objective import Frames, start_learning
from jenjoi.training.network.tiles import Tiles

NETWORK = jenjoi.PatchNetwork((4, 4), (False, True), 16, (1, 2))


@pytest.mark.slow
def test_a_training_step_costs_the_same_on_four_times_the_cells():
    def flops(side):
        fields = large_grids.drifting((side, side), 8)
        model = jenjoi.train(
            [fields], 1, 1, periodic=(False, True), steps=0, calibrate=False, network=NETWORK
        )
        frames = Frames(
            fields[:, None], np.ones_like(fields[:, None], bool), np.arange(4), tiles=Tiles.of(model)
        )
        step = compiled_step().lower(
            model, start_learning(model.params), frames, np.zeros(2, np.uint32), 0.1, 8
        )
        return step.cost_analysis()["flops"]

    assert flops(256) < 1.1 * flops(128)


@pytest.mark.slow
def test_what_is_learned_on_tiles_holds_on_the_whole_grid():
    # x ← 2x² − 1 in each cell, of which a linear forecast explains nothing.
    angles = np.random.default_rng(0).uniform(0, 7, (128, 128))
    fields = np.float32(np.cos(angles * 2.0 ** np.arange(24)[:, None, None]))
    network = jenjoi.PatchNetwork((1, 1), (False, True), 8, (1,))
    options = {"periodic": (False, True), "homogeneous": True, "calibrate": False, "conditional": True}
    model = jenjoi.train(
        [fields[:20]], 1, 1, steps=200, batch=8, learning_rate=0.03, network=network, **options
    )
    future = model.to_states(model.dynamics.expected_future(model.to_fields(fields[None, 22:23])))
    squares = np.asarray(future[0, 0] - fields[23]) ** 2
    assert max(squares.mean(), squares[[0, -1]].mean(), squares[:, [0, -1]].mean()) < 0.2 * fields.var()


def test_a_slab_is_cut_from_fields_in_either_layout_and_from_nothing_else():
    slab = Slab((4, 6), (2,), axis=1, first=3, last=6, width=3)
    fields, states, weights = slab.of([np.zeros((5, 2, 4, 6)), np.zeros((5, 4, 6, 2)), np.zeros((4, 6))])
    assert [fields.shape, states.shape, weights.shape] == [(5, 2, 4, 3), (5, 4, 3, 2), (4, 6)]
    assert slab.outline(states).shape == (5, 4, 6, 2)


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """A folder with a model and two days of observations, and one device's result for the first day."""
    folder, data = (
        tmp_path_factory.mktemp("globe"),
        large_grids.on_a_globe(large_grids.drifting((65, 256), 44)),
    )
    model = jenjoi.train(data[:40], 1, 1, steps=0, calibrate=False, network=NETWORK)
    # Weights that are not zero, so that the network's halos matter.
    random = np.random.default_rng(0)
    noise = jax.tree.map(lambda x: x + 0.05 * random.standard_normal(x.shape, np.float32), model.params)
    jenjoi.save(model := model.replace(params=noise), folder / "model")
    seen = data[40:].copy(data=large_grids.observed(data.values[40:]))
    seen[:2].to_netcdf(folder / "monday.nc")
    seen[2:].to_netcdf(folder / "tuesday.nc")
    monday, tuesday = jenjoi.stream(model, seen, large_grids.NOISE, members=jobs.FEW, chunk=2)
    assert np.std(tuesday.mean - data[42:]) < 0.75 * data.std()
    return folder, monday


@pytest.mark.slow
def test_four_devices_split_space_and_agree_with_one(globe):
    folder, monday = globe
    one, four, gathers = json.loads(finish(launch("split_space", folder, JAX_NUM_CPU_DEVICES="4")))
    np.testing.assert_allclose(pickle.loads((folder / "split").read_bytes()), monday.ensemble, atol=5e-3)
    assert four["MB on each device"] < 0.4 * one["MB on each device"]
    # Only the odds of the model error's 44 levels are shared: at 33 × 33 nodes, padded to four equal parts.
    assert [size for size in gathers if size >= 256] == [33 * 36 * 44]


@pytest.mark.slow
def test_two_processes_read_write_and_save_their_own_parts(globe):
    folder, monday = globe
    read = two_processes("two_days_in_parts", folder)
    assert [text.splitlines()[-1] for text in read] == ["read {(2, 65, 128)}"] * 2
    # Rounding grows from frame to frame, so each day is compared from a common start.
    model, start = jenjoi.load(folder / "model"), jenjoi.load(folder / "state.previous")
    np.testing.assert_array_equal(start.key, monday.state.key)
    for saved, held in zip(*map(jax.tree.leaves, (start, monday.state)), strict=True):
        np.testing.assert_allclose(saved, held, rtol=1e-3, atol=5e-3)
    seen = xr.load_dataarray(folder / "tuesday.nc")
    results = monday, jenjoi.filter(model, seen, large_grids.NOISE, initial=start)
    for day, expected in zip(("monday", "tuesday"), results, strict=True):
        xr.testing.assert_allclose(xr.load_dataset(folder / f"{day}.zarr").u, expected.ensemble, atol=5e-3)
    assert sorted(path.name for path in (folder / "state" / "arrays").iterdir()) == ["0", "128"]
    for name, expected in zip(("state.previous", "state"), results, strict=True):
        state = jenjoi.load(folder / name)
        np.testing.assert_allclose(state.window, expected.state.window, atol=5e-3)
        np.testing.assert_array_equal(state.sensors.last, expected.state.sensors.last)
    assert not list(folder.glob(".*"))


def test_zarr_holds_what_netcdf_does_and_replaces_nothing_else(tmp_path, capsys):
    np.save(tmp_path / "seen.npy", np.zeros((10, 256)))
    line = (
        f"filter ks {tmp_path}/seen.npy --std 1 --method bootstrap --chunk 5 --keep moments --quiet".split()
    )
    for name in ("out.nc", "out.zarr", "out.zarr"):
        assert main([*line, "--overwrite", "--out", str(tmp_path / name)]) == 0
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.zarr"), xr.load_dataset(tmp_path / "out.nc"))
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes").touch()
    assert main([*line, "--overwrite", "--out", str(tmp_path / "mine.zarr")]) == 1
    assert "other than a Zarr store" in capsys.readouterr().err
