"""Geometry from the coordinates: the globe, maps and levels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jenjoi
from jenjoi.data.conventions.geometry import surface_of
from jenjoi.data.grids.labelling import read_labels
from jenjoi.grid import Grid, Rings
from jenjoi.grid.taper import gaspari_cohn
from jenjoi.linalg.regression import Regression
from jenjoi.linalg.spectral import SpectralCovariance
from jenjoi.methods import Transform

RADIUS = 6371.0
LAT, LON = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)


def points(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


POINTS = points(*np.meshgrid(LAT, LON, indexing="ij"))


def chords(cells, cell):
    return RADIUS * np.linalg.norm(cells - cells[cell], axis=-1)


def record(values, **coords):
    coords = coords or {"lat": LAT, "lon": LON}
    return xr.DataArray(values, {"time": pd.date_range("2000", periods=len(values))} | coords, name="u")


def surface(data, periodic=(False, False)):
    return surface_of(read_labels(data, "data", False), periodic)


def taper_from(grid, cell, bandwidth):
    return grid.localisation(grid.in_cells(bandwidth))(jnp.zeros(grid.shape).at[cell].set(1))


@pytest.fixture(scope="module")
def model():
    """Of noise whose variance grows towards the poles, and is the same along each latitude."""
    noise = np.random.default_rng(0).standard_normal((200, 18, 36)) * (1 + np.abs(LAT) / 20)[:, None]
    return jenjoi.train(record(noise), 1, 1, steps=0, calibrate=False)


def test_one_observation_has_the_same_effect_at_the_equator_on_the_seam_and_beside_a_pole(model):
    # Four members that span the harmonics of degree 1 have the covariance cos(angle), exactly.
    mixing = np.sqrt(3) / 2 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    members, none = np.einsum("mk,yxk->myx", mixing, POINTS)[:, None], jnp.zeros((0, 648))
    persistence = Regression(
        jnp.ones((1, 1, 18 * 19), jnp.complex64), none, none, Grid((18, 36), (False, True))
    )
    exact = model.replace(
        mean=0 * model.mean,
        scale=1 + 0 * model.scale,
        surrogate=model.surrogate.replace(regression=persistence),
        forecast_error=model.forecast_error.scaled(1e-8),
    )
    method = Transform(bandwidth="3000 km", ensemble_weight=1, adaptive=False, forecast_again=False)
    for cell in [(9, 18), (9, 0), (17, 5)]:
        seen = np.full((1, 18, 36), np.nan)
        seen[0][cell] = 2
        found = jenjoi.filter(exact, seen, 1.0, members, method=method, screen=False).mean[0]
        expected = gaspari_cohn(chords(POINTS, cell) / 3000) * (POINTS @ POINTS[cell])
        np.testing.assert_allclose(found, expected, atol=3e-3)
    assert found[17, 23] > 0.7  # Across the pole.


def test_the_taper_on_the_globe_is_a_covariance(model):
    for bandwidth in (1.5, 6.0, 40.0):
        matrix = np.asarray(model.grid.localisation_matrix(bandwidth), float)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-5)
        assert np.linalg.eigvalsh(matrix).min() > -1e-4


def test_a_fine_globe_has_the_same_taper():
    lat, lon = np.linspace(90, -90, 361), np.arange(0, 360, 0.5)
    grid = surface(record(np.zeros((2, 361, 720)), lat=lat, lon=lon), (False, True))
    cells = points(*np.meshgrid(lat, lon, indexing="ij"))
    for cell in [(180, 0), (3, 100)]:
        expected = gaspari_cohn(chords(cells, cell) / 1500)
        np.testing.assert_allclose(taper_from(grid, cell, "1500 km"), expected, atol=0.02)


def test_local_sums_reach_across_the_pole(model):
    x = jnp.zeros((1, 18, 36)).at[0, 17, 0].set(1)
    sums = np.asarray(model.grid.blocks(3.0).products(x, x))[..., 0, 0]
    assert sums[-1].min() > 0.4 and sums[:2].max() < 1e-5


def test_statistics_are_shared_along_latitudes_unless_there_is_a_continent(model):
    assert model.alike_along == (1,) and not model.homogeneous
    assert np.ptp(model.scale, axis=-1).max() == 0 < np.ptp(model.scale) - 2
    noise = np.random.default_rng(0).standard_normal((200, 18, 36)) + 3 * (LON < 90)
    assert jenjoi.train(record(noise), 1, 1, steps=0, calibrate=False).alike_along == ()


def test_the_covariance_of_rings_is_the_sample_covariance_under_every_shift():
    fields = np.random.default_rng(0).standard_normal((30, 1, 1, 3, 8)).cumsum(axis=3).astype(np.float32)
    shifted = np.concatenate([np.roll(fields, n, -1) for n in range(8)]).reshape(-1, 24)
    covariance = SpectralCovariance.fit(fields, Rings((3, 8), (False, True), 1))
    found = covariance.multiply(jnp.eye(24).reshape(24, 1, 1, 3, 8)).reshape(24, 24)
    np.testing.assert_allclose(found, shifted.T @ shifted / len(shifted), atol=1e-4)
    np.testing.assert_allclose(covariance.variance, np.mean(fields**2), rtol=1e-4)


def test_labelled_scores_weigh_by_area():
    # Half of a sphere lies within 30° of the equator.
    truth = record(np.zeros((2, 18, 36)))
    ensemble = (truth + (np.abs(truth.lat) < 30)).rename("u").expand_dims(member=2)
    assert jenjoi.metrics.crps(ensemble, truth) == pytest.approx(1 / 2, abs=1e-4)
    assert jenjoi.metrics.crps(ensemble, truth, weights=1) == pytest.approx(1 / 3, abs=1e-4)


def test_a_map_with_oblong_cells_reaches_as_far_along_both_axes():
    metres = {name: (name, step * np.arange(40.0), {"units": "m"}) for name, step in [("y", 4e3), ("x", 1e3)]}
    data = xr.DataArray(np.zeros((2, 40, 40)), metres, ["time", "y", "x"], "u")
    taper = taper_from(surface(data), (20, 20), "8 km")
    np.testing.assert_allclose([taper[22, 20], taper[20, 28]], 5 / 24, atol=1e-3)


def test_a_curvilinear_grid_takes_its_distances_from_its_latitudes_and_longitudes():
    lat, lon = np.meshgrid(np.arange(30.0, 75, 1.5), np.arange(0.0, 60, 2), indexing="ij")
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    grid = surface(xr.DataArray(np.zeros((2, 30, 30)), coords, ["time", "j", "i"], "u"))
    for cell in [(3, 15), (26, 15)]:
        expected = gaspari_cohn(chords(points(lat, lon), cell) / 500)
        np.testing.assert_allclose(taper_from(grid, cell, "500 km"), expected, atol=0.02)
    np.testing.assert_allclose(
        grid.areas, np.cos(np.radians(lat)) / np.cos(np.radians(lat)).mean(), rtol=0.01
    )


def test_levels_have_a_length_of_their_own():
    data = record(np.zeros((2, 5, 18, 36)), level=[1000, 850, 700, 500, 250], lat=LAT, lon=LON)
    grid = surface(data, (False, False, True))
    taper = taper_from(grid, (0, 17, 0), (2, "3000 km", "3000 km"))
    expected = gaspari_cohn(np.arange(5) / 2)[:, None, None] * gaspari_cohn(chords(POINTS, (17, 0)) / 3000)
    np.testing.assert_allclose(taper, expected, atol=2e-3)
    with pytest.raises(ValueError, match="number of levels"):
        grid.in_cells("3000 km")


def test_a_length_needs_coordinates_and_units(ks_model):
    with pytest.raises(ValueError, match="knows no lengths"):
        Transform(bandwidth="5 km").check(ks_model)
    with pytest.raises(ValueError, match="km"):
        Transform(bandwidth="5 parsnips")


def test_the_geometry_is_saved(model, tmp_path):
    jenjoi.save(model, tmp_path / "model")
    assert jenjoi.load(tmp_path / "model").grid == model.grid != Grid(model.space, model.periodic)
