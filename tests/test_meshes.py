"""Where a mesh's values lie, in whatever convention, and which of them a point is read from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import pdist

from jenjoi.data.conventions.decoding import decoded
from jenjoi.data.conventions.networks import network_of, point_labels
from jenjoi.data.formats.gridded import only
from jenjoi.data.grids.auxiliary import read_auxiliary
from jenjoi.data.tables import placing
from jenjoi.data.tables.columns import Reading
from jenjoi.data.tables.standard_form import tidy_places
from jenjoi.training.archive.record import read_record
from jenjoi.training.from_observations.pieces import placeholder_model

TIME = pd.date_range("2001", periods=4)
# A square, two triangles, and beyond a dike from x = 2 to 2.1 one long face.
NODES = np.array([[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1], [2.1, 0], [12, 0], [12, 1], [2.1, 1]])
FACES = np.array([[0, 1, 4, 3], [1, 2, 5, -1], [1, 5, 4, -1], [6, 7, 8, 9]])
EDGES = np.unique(
    [sorted(side) for f in FACES for side in zip(f[f >= 0], np.roll(f[f >= 0], 1), strict=True)], axis=0
)
CENTRES = np.array([NODES[face[face >= 0]].mean(axis=0) for face in FACES])
SITES = {"face": CENTRES, "node": NODES, "edge": NODES[EDGES].mean(axis=1)}
METRES = {"units": "m", "long_name": "along the channel"}
EAST, NORTH = {"standard_name": "longitude"}, {"standard_name": "latitude"}
# Points in each of the faces, on the outer rim, on the dike and outside.
POINTS = np.array([[0.9, 0.9], [1.98, 0.5], [1.1, 0.9], [2.2, 0.5], [5, 1], [2.05, 0.5], [-0.1, 0.5]])
HOLDERS = [0, 1, 2, 3, 3, -1, -1]


def field(dim, count):
    return ("time", dim), np.arange(4.0 * count).reshape(4, count)


def ugrid(location="face", nodes=NODES, attrs=(METRES, METRES), mesh="mesh"):
    topology = {"cf_role": "mesh_topology", "node_coordinates": f"{mesh}_a {mesh}_b"}
    topology |= {f"{each}_node_connectivity": f"{mesh}_{each}s" for each in ("face", "edge")}
    variables = {
        mesh: ((), 0, topology),
        f"{mesh}_faces": ((f"{mesh}_face", "four"), FACES + 1, {"start_index": 1, "_FillValue": 0}),
        f"{mesh}_edges": ((f"{mesh}_edge", "two"), EDGES),
        f"{mesh}_a": (f"{mesh}_node", nodes[:, 0], attrs[0]),
        f"{mesh}_b": (f"{mesh}_node", nodes[:, 1], attrs[1]),
        f"{mesh}_v": (
            *field(f"{mesh}_{location}", len(SITES[location])),
            {"mesh": mesh, "location": location},
        ),
    }
    return xr.Dataset(variables, {"time": TIME})


def layout(data):
    return placeholder_model(read_record(data, False, False), has_land=True)


def weights_at(model, **columns):
    """`(point, site)`."""
    table = tidy_places(model, pd.DataFrame(columns), Reading(), timed=False)
    cells, weights, _ = placing.stencils(model, table, placing.cell_positions(model, table), 0)
    dense = np.zeros((len(table), model.space[0]))
    np.add.at(dense, (np.arange(len(table))[:, None], cells), weights)
    return dense


def assert_read_in_their_faces(model, **columns):
    np.testing.assert_array_equal(weights_at(model, **columns), np.equal.outer(HOLDERS, range(4)))


@pytest.mark.parametrize("graph", [None, np.eye(4, k=1)])
def test_a_point_is_read_in_the_face_that_holds_it(graph):
    data = ugrid().assign(bed=("mesh_node", np.arange(10.0), {"mesh": "mesh", "location": "node"}))
    model = placeholder_model(read_record(data, False, False, graph=graph), has_land=True)
    assert point_labels(model).dims == ("y", "x") and model.sites.in_km
    assert_read_in_their_faces(model, x=POINTS[:, 0], y=POINTS[:, 1])


@pytest.mark.parametrize("location", ["node", "edge"])
def test_nodes_and_edges_are_interpolated_within_a_face(location):
    points = np.vstack([POINTS[:4], SITES[location], POINTS[5:]])
    weights = weights_at(layout(ugrid(location)), x=points[:, 0], y=points[:, 1])
    np.testing.assert_allclose(weights[:-2] @ SITES[location], points[:-2], atol=1e-4)
    beyond = SITES[location][:, 0] > 2.05
    assert not weights[:3, beyond].any() and not weights[3, ~beyond].any() and not weights[-2:].any()


def test_a_projected_mesh_that_has_latitudes_too_is_placed_by_them():
    data = ugrid().assign(
        east=("mesh_node", NODES[:, 0] / 9, EAST), north=("mesh_node", NODES[:, 1] / 9, NORTH)
    )
    assert_read_in_their_faces(layout(data), lon=POINTS[:, 0] / 9, lat=POINTS[:, 1] / 9)


def test_a_dry_face_is_land():
    data = ugrid()
    data["mesh_v"][:, 1] = np.nan
    assert not weights_at(layout(data), x=[1.98], y=[0.5]).any()


@pytest.mark.parametrize("west", [3, 179])
@pytest.mark.parametrize(("units", "scale"), [("degrees", 1), ("radian", np.pi / 180)])
def test_coordinates_are_known_by_their_attributes_in_any_order_and_unit(west, units, scale):
    nodes = (NODES / 2 + [west, 50] + 180) % 360 - 180
    model = layout(ugrid("face", scale * nodes[:, ::-1], [x | {"units": units} for x in (NORTH, EAST)]))
    assert_read_in_their_faces(model, lon=POINTS[:, 0] / 2 + west, lat=POINTS[:, 1] / 2 + 50)


def test_each_variable_has_the_positions_of_its_own_mesh_and_location():
    data = decoded(
        ugrid().merge(ugrid("edge", NODES + 100, mesh="other")).assign(u=field("mesh_edge", len(EDGES)))
    )
    for name, points in [("mesh_v", CENTRES), ("u", SITES["edge"]), ("other_v", SITES["edge"] + 100)]:
        weights = weights_at(layout(only(data, [name])), x=points[:, 0], y=points[:, 1])
        np.testing.assert_array_equal(weights, np.eye(len(points)))


def test_a_variable_on_some_of_the_nodes_has_their_positions():
    subset = {"cf_role": "location_index_set", "mesh": "mesh", "location": "node", "start_index": 1}
    data = ugrid().drop_vars("mesh_v").assign(some=("k", [8, 1, 5], subset), v=field("k", 3))
    np.testing.assert_allclose(decoded(data)["v"]["x"], [12, 0, 1])


def mpas():
    variables = {"verticesOnCell": (("nCells", "maxEdges"), np.where(FACES < 0, 8, FACES + 1))}
    variables |= {"nEdgesOnCell": ("nCells", np.sum(FACES >= 0, axis=1)), "v": field("nCells", 4)}
    for kind, dim, points in [("Cell", "nCells", CENTRES), ("Vertex", "nVertices", NODES)]:
        variables |= {
            axis + kind: (dim, x) for axis, x in zip(("lon", "lat"), np.radians(points.T), strict=True)
        }
    return variables


def icon():
    variables, corners = {"v": field("ncells", 4)}, NODES[np.where(FACES < 0, FACES[:, 2:3], FACES)]
    for axis, (name, attrs) in enumerate([("clon", EAST), ("clat", NORTH)]):
        variables[name] = (
            "ncells",
            np.radians(CENTRES[:, axis]),
            attrs | {"units": "radian", "bounds": f"{name}_v"},
        )
        variables[f"{name}_v"] = ("ncells", "nv"), np.radians(corners[..., axis])
    return variables


def fvcom():
    variables = {"nv": (("four", "nele"), FACES.T + 1), "v": field("nele", 4)}
    for suffix, dim, points in [("c", "nele", CENTRES), ("", "node", NODES)]:
        variables |= {
            axis + suffix: (dim, x, {"units": "meters"}) for axis, x in zip("xy", points.T, strict=True)
        }
        variables |= {
            axis + suffix: (dim, 0 * points[:, 0], x) for axis, x in [("lon", EAST), ("lat", NORTH)]
        }
    return variables


@pytest.mark.parametrize(
    ("variables", "axes"), [(mpas, ["lon", "lat"]), (icon, ["lon", "lat"]), (fvcom, "xy")]
)
def test_meshes_in_other_conventions_have_faces_too(variables, axes, tmp_path):
    xr.Dataset(variables(), {"time": TIME}).to_netcdf(tmp_path / "mesh.nc")
    model = layout(only(decoded(xr.load_dataset(tmp_path / "mesh.nc")), ["v"]))
    across = pdist(model.sites.positions).max() * model.sites.spacing
    assert across == pytest.approx(6.55 * (1e-3 if variables is fvcom else 111.2), rel=1e-3)
    assert_read_in_their_faces(model, **dict(zip(axes, POINTS.T, strict=True)))


@pytest.mark.filterwarnings("ignore:.*placed by their position")
@pytest.mark.parametrize("numbered", [False, True])
def test_renumbered_faces_are_put_back_by_their_positions(numbered):
    data, numbers = ugrid(), {"mesh_face": np.arange(4)} if numbered else {}
    data, other = data.assign_coords(numbers), data.isel(mesh_face=[2, 0, 3, 1]).assign_coords(numbers)
    joined = read_record([data.isel(time=[0, 1]), other.isel(time=[2, 3])], False, False)
    continued = read_record(other, False, False).like(layout(data).replace(warp=None))
    for record in (joined, continued):
        np.testing.assert_array_equal(record.read(0, slice(None))[:, 0], data["mesh_v"])
    with pytest.raises(ValueError, match="expected the model's sites"):
        read_record([data, ugrid(nodes=NODES + 50)], False, False)


def test_a_fixed_field_in_a_mesh_file_of_its_own_is_matched_by_position():
    bed = ugrid().drop_vars(["mesh_v", "time"]).assign(bed=("mesh_face", np.arange(4.0)))
    labels, untimed = layout(ugrid()).labels, np.full(4, np.nan)
    found = read_auxiliary(bed.isel(mesh_face=[2, 0, 3, 1]), labels, (4,), None, untimed)
    np.testing.assert_array_equal(found.fixed, [[0, 1, 2, 3]])


def test_a_stations_number_is_not_a_faces():
    model = layout(ugrid().assign_coords(mesh_face=np.arange(4)))
    assert network_of(model.labels).names == ("0", "1", "2", "3")
    with pytest.warns(UserWarning, match="placed by their position"):
        assert_read_in_their_faces(model, station=np.arange(7)[::-1], x=POINTS[:, 0], y=POINTS[:, 1])


def test_an_axis_with_no_coordinate_is_not_silently_a_line():
    with pytest.warns(UserWarning, match="took ncells for a line"):
        read_record(xr.Dataset({"v": field("ncells", 4)}), False, False)
    with pytest.warns(UserWarning, match="took mesh_face for a line"):
        read_record(
            ugrid().assign(mesh_v=lambda data: data["mesh_v"].expand_dims(layer=[1, 2], axis=1)), False, False
        )
