"""Learning from observations alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.flatten_util import ravel_pytree

import jenjoi
from experiments.gappy import linear_parameters, standard_errors
from experiments.linear_gaussian import CELLS, DYNAMICS, FORCING, simulate
from jenjoi import metrics
from jenjoi.cli import main
from jenjoi.methods.transform.search import Settings
from jenjoi.training.from_observations import dynamics
from jenjoi.training.network import loop

pytestmark = pytest.mark.usefixtures("optimised")

RANDOM = np.random.default_rng(0)
TRUTH = simulate(RANDOM, 2400)
NOISY = TRUTH + 0.4 * RANDOM.standard_normal(TRUTH.shape)
GAPPY = np.where(RANDOM.random(TRUTH.shape) < 0.6, NOISY, np.nan)
QUICKLY = {"periodic": True, "steps": 0, "calibrate": False}


@pytest.fixture(autouse=True)
def few_trials(monkeypatch):
    monkeypatch.setattr(dynamics, "_TUNING_ROUNDS", ())
    monkeypatch.setattr(dynamics, "_members", lambda values: 24)


class Killed(Exception):
    pass


@pytest.mark.slow
def test_linear_dynamics_and_their_error_are_recovered_across_a_kill(tmp_path, monkeypatch):
    spoiled, refitted, done = GAPPY.copy(), dynamics._Refit.__call__, []
    spoiled[[100, 900], 3] = 500

    def counted(self, rounds, *arguments):
        done.append(len(rounds.losses))
        if done == [1, 2, 3]:
            raise Killed
        return refitted(self, rounds, *arguments)

    monkeypatch.setattr(dynamics._Refit, "__call__", counted)
    monkeypatch.setattr(dynamics, "_MOST_ROUNDS", 11)
    monkeypatch.setattr(dynamics, "_GUESSES", (Settings(1.0, 4.0),))
    with pytest.raises(Killed), pytest.warns(UserWarning, match="left out 2 values"):
        jenjoi.train([spoiled], 1, 1, std=0.4, checkpoint=tmp_path, method="transform", **QUICKLY)
    found = linear_parameters(
        jenjoi.train([spoiled], 1, 1, std=0.4, checkpoint=tmp_path, method="transform", **QUICKLY)
    )
    assert done[:5] == [1, 2, 3, 3, 4]
    # The bound is the Cramér–Rao one, which no estimate beats: 0.03 for the dynamics, 0.0045 for the error.
    true, bound = np.append(DYNAMICS[:, 0], FORCING[0, 0]), 3 * standard_errors(GAPPY, 0.4)
    np.testing.assert_array_less(np.abs(found - true), bound)

    with pytest.warns(UserWarning, match="40% of the data is missing.*Give std"):
        beyond = np.abs(linear_parameters(jenjoi.train([GAPPY], 1, 1, **QUICKLY)) - true) / bound
    assert beyond[:-1].max() > 1
    assert beyond[-1] > 4


@pytest.mark.slow
def test_rounds_move_the_network_even_if_its_own_members_favour_it_and_then_average_it(monkeypatch):
    refitted, found = dynamics._Refit.__call__, []

    def recorded(*arguments):
        model, memory = refitted(*arguments)
        if model is not None:
            found.append([ravel_pytree(x)[0] for x in (memory["weights"], model.params)])
        return model, memory

    monkeypatch.setattr(dynamics._Refit, "__call__", recorded)
    monkeypatch.setattr(dynamics, "_next_phase", lambda *_: "network" if len(found) < 2 else "done")
    monkeypatch.setattr(dynamics, "_CLEAR_GAIN", 1)
    monkeypatch.setattr(loop, "validate", lambda *_: np.zeros(len(loop.TASK_WEIGHTS), np.float32))
    jenjoi.train([GAPPY[:400]], 1, 1, std=0.4, method="transform", **QUICKLY | {"steps": 40})
    (first, before), (second, mean) = found
    assert np.abs(second - first).max() > 1e-4
    np.testing.assert_allclose([before, mean], [first, (first + 2 * second) / 3], atol=1e-6)


@pytest.mark.slow
def test_far_from_every_station_the_spread_says_so():
    coords = {"time": pd.date_range("2001", periods=len(TRUTH)), "x": np.arange(float(CELLS))}
    field = xr.DataArray(NOISY, coords, name="u")
    table = field[:, :3].to_dataframe().reset_index()
    model = jenjoi.train(table, 1, 1, std=0.4, grid=field[:2] * np.nan, **QUICKLY)
    result = jenjoi.filter(model, table[-900:], 0.4, members=40)
    skill, spread = (f(result.ensemble.values, TRUTH[-300:], 0) for f in (metrics.skill, metrics.spread))
    assert skill[:3].max() < 0.4 and spread[5:7].min() > 2 * spread[:3].max()
    assert np.all(spread[5:7] > 0.8 * skill[5:7])


@pytest.mark.slow
def test_fill_needs_nothing_but_the_file(tmp_path, capsys):
    xr.DataArray(GAPPY, dims=["time", "x"], name="u").to_netcdf(tmp_path / "gappy.nc")
    command = ["fill", tmp_path / "gappy.nc", "--out", tmp_path / "filled.nc", "--past", 1, "--steps", 8]
    assert main([*map(str, command), "--periodic", "--quiet"]) == 0
    members, hidden = (
        xr.load_dataarray(tmp_path / "filled.nc").values,
        np.where(np.isnan(GAPPY), TRUTH, np.nan),
    )
    bridged = pd.DataFrame(GAPPY).interpolate(limit_direction="both").to_numpy()
    assert metrics.skill(members, hidden) < 0.85 * metrics.skill(bridged[None], hidden)
    said = capsys.readouterr().out
    assert "estimated the std" in said and 0.5 < float(said.split("included: u ")[1].split()[0]) < 0.9


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.DataFrame({"time": [0], "u": [1]}), {"std": 1}, "a station or a position"),
        ([GAPPY], {"std": 1, "grid": np.zeros((2, 8))}, "xarray object"),
        ([GAPPY], {"std": -1}, "std holds"),
        ([GAPPY], {"std": {"v": 1}}, "std names"),
        ([GAPPY[:6]], {"std": 1, "method": "transform"}, "frames in a row"),
        ([GAPPY * np.nan], {"std": 1}, "0 values of u"),
        ([GAPPY], {"std": 1, "marginal": True}, "marginal needs a clean archive"),
    ],
)
def test_what_cannot_be_learned_from_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        jenjoi.train(data, **options)
