"""Figures read as maps."""

import numpy as np
import pytest

import jenjoi


def drawn(figure):
    """The values of the first panel, and the middle of each of its cells."""
    mesh = figure.axes[0].collections[0]
    corners = np.asarray(mesh.get_coordinates())
    return mesh.get_array(), (corners[1:, 1:] + corners[:-1, :-1]) / 2


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.transpose("time", "lon", "lat").isel(lat=slice(None, None, -1)),
        lambda x: x.assign_coords(lon=x.lon % 360).sortby("lon"),
    ],
)
def test_east_is_right_and_north_is_up(truth, stations, change):
    field = change((0 * truth + 100 * truth.lat + truth.lon).rename("slp"))
    figure = jenjoi.plot.fields(
        field.expand_dims(member=2), observations=stations.assign(lon=stations.lon % 360)
    )
    values, centres = drawn(figure)
    np.testing.assert_allclose(values.compressed(), (100 * centres[..., 1] + centres[..., 0])[~values.mask])
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.yaxis_inverted()) == ("lon (°E)", "lat (°N)", False)
    assert set(map(tuple, ax.collections[1].get_offsets())) == set(
        zip(stations.lon, stations.lat, strict=True)
    )


def test_an_unlabelled_field_has_x_across():
    values, centres = drawn(jenjoi.plot.fields(np.zeros((2, 1, 5, 3)) + np.arange(5)[:, None]))
    np.testing.assert_array_equal(values, centres[..., 0])


@pytest.mark.parametrize(
    ("shape", "scale"),
    [(lambda z: z, "RdBu_r"), (lambda z: 280 + z, "viridis"), (lambda z: z.clip(0) ** 3, "YlGnBu")],
)
def test_the_colours_suit_the_variable(shape, scale):
    members = shape(np.random.default_rng(0).standard_normal((1, 1, 30, 30)))
    assert jenjoi.plot.fields(members).axes[0].collections[0].get_cmap().name == scale


def test_names_in_a_plot_stay_text(truth, tmp_path):
    figure = jenjoi.plot.fields(truth.rename(r"$\cost$").expand_dims(member=2))
    figure.savefig(tmp_path / "plot.png")
    assert figure.axes[-1].get_ylabel() == r"$\cost$ (Pa)"
