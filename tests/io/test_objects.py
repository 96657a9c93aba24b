"""Other libraries' objects go in, and the same type comes out with its attributes."""

import subprocess
import sys

import geopandas
import laspy
import numpy as np
import pandas
import pytest
import rasterio
import rioxarray
import xarray

import registration as reg
from registration.core.motion import move_points, translation
from registration.io.surveys import open_survey
from registration.jobs import synthetic
from registration.runtime.open3d_import import import_open3d

CLOUD, DEM = synthetic.survey(seed=1, count=4000), synthetic.dem(seed=1)
MOVE, SHIFT = synthetic.georeferencing_error(), reg.Affine(translation([2.5, -1, 0.25]))
MOVED, TURN = MOVE.apply(CLOUD.xyz), MOVE.matrix[:3, :3]
UP = np.tile([0, 0, 1.0], (len(CLOUD), 1))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    reg.write(CLOUD, folder / "a.laz")
    heights = DEM.heights.copy()
    heights[:3, :3] = np.nan
    reg.write(reg.Raster.from_array(heights, DEM.grid, DEM.crs), folder / "a.tif")
    return folder


@pytest.mark.parametrize("is_tensor", [False, True])
def test_an_open3d_cloud(is_tensor):
    o3d = import_open3d()
    cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(CLOUD.xyz))
    cloud.normals = o3d.utility.Vector3dVector(UP)
    cloud.paint_uniform_color([0.1, 0.2, 0.3])
    given = o3d.t.geometry.PointCloud.from_legacy(cloud, o3d.core.float64) if is_tensor else cloud
    moved = reg.apply(MOVE, given)
    assert type(moved) is type(given) and np.array_equal(open_survey(given, "").xyz, CLOUD.xyz)
    moved = moved.to_legacy() if is_tensor else moved
    assert np.asarray(moved.points) == pytest.approx(MOVED, abs=1e-9)
    assert np.asarray(moved.normals) == pytest.approx(UP @ TURN.T)
    assert np.array_equal(moved.colors, cloud.colors)


@pytest.mark.parametrize("is_tensor", [False, True])
def test_an_open3d_mesh_keeps_its_faces_and_gains_the_precision_that_it_needs(is_tensor):
    o3d = import_open3d()
    box = o3d.geometry.TriangleMesh.create_box().compute_vertex_normals()
    far = reg.Affine(translation(synthetic.CORNER + 0.123) @ np.diag([-1, -1, 1, 1]))
    moved = far.apply(o3d.t.geometry.TriangleMesh.from_legacy(box) if is_tensor else box)
    moved = moved.to_legacy() if is_tensor else moved
    assert np.array_equal(moved.triangles, box.triangles)
    assert np.asarray(moved.vertices) == pytest.approx(
        move_points(far.matrix, np.asarray(box.vertices)), abs=1e-6
    )
    assert np.asarray(moved.triangle_normals) == pytest.approx(
        np.asarray(box.triangle_normals) * [-1, -1, 1], abs=1e-6
    )


@pytest.mark.parametrize("name", ["a.laz", "a.copc.laz"])
def test_laspy_data(tmp_path, name):
    reg.write(CLOUD, tmp_path / name)
    given = laspy.read(tmp_path / name)
    moved = MOVE.apply(given)
    assert moved.xyz == pytest.approx(MOVE.apply(given.xyz), abs=1e-3)
    assert np.array_equal(moved.classification, given.classification)
    assert moved.header.parse_crs().to_epsg() == 32632


def test_a_frame_s_columns_go_by_name():
    x, y, z = CLOUD.xyz.T
    frame = pandas.DataFrame({"y": y, "x": x, "z": z, "tag": "a"}, index=np.arange(len(x))[::-1])
    moved = MOVE.apply(frame)
    assert moved[["x", "y", "z"]].to_numpy() == pytest.approx(MOVED)
    assert list(moved.columns) == list(frame.columns) and moved.index.equals(frame.index)
    assert np.array_equal(frame["x"], x)
    assert MOVE.apply(pandas.DataFrame(CLOUD.xyz)).to_numpy() == pytest.approx(MOVED)
    with pytest.raises(reg.InputError, match="named for each of x, y and z"):
        MOVE.apply(frame.drop(columns="z"))


@pytest.mark.parametrize("has_z", [False, True])
def test_a_geodataframe_is_reprojected_and_serves_as_checkpoints(has_z):
    xyz = DEM.xyz[::400]
    places = geopandas.points_from_xy(*xyz.T[: 2 + has_z])
    columns = {
        "name": [f"P{k}" for k in range(len(xyz))],
        **({} if has_z else {"elevation": xyz[:, 2]}),
    }
    frame = geopandas.GeoDataFrame(columns, geometry=places, crs=32632).to_crs(32633)
    moved = reg.Affine(SHIFT.matrix, 32632).apply(frame)
    found = np.c_[
        moved.geometry.x, moved.geometry.y, moved.geometry.z if has_z else moved["elevation"]
    ]
    assert moved.crs.to_epsg() == 32632 and found == pytest.approx(SHIFT.apply(xyz), abs=1e-4)
    accuracy = reg.check(DEM, frame).accuracy
    assert accuracy.rmse_z < 1e-3 and accuracy.points[1].name == "P1"
    assert reg.align(frame, DEM).control.count == len(xyz)


@pytest.mark.parametrize(
    "opened",
    [
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True).squeeze(),
        lambda path: rioxarray.open_rasterio(path, masked=True)[0].sortby("y").transpose(),
        lambda path: xarray.open_dataset(path, engine="rasterio"),
    ],
)
@pytest.mark.parametrize("transform", [SHIFT, MOVE])
def test_an_xarray_dem_moves_as_its_file_does(files, tmp_path, opened, transform):
    given, expected = opened(files / "a.tif"), reg.apply(transform, files / "a.tif")
    moved = transform.apply(given)
    assert (
        type(moved) is type(given)
        and tuple(moved.dims) == tuple(given.dims)
        and moved.rio.crs == given.rio.crs
    )
    moved = moved["band_data"] if isinstance(moved, xarray.Dataset) else moved
    moved.transpose(..., "y", "x").rio.to_raster(tmp_path / "out.tif")
    found, inner = reg.read(tmp_path / "out.tif"), expected.xyz[3000:-3000:50]
    assert len(found) == pytest.approx(len(expected), rel=0.01)
    assert np.nanmedian(np.abs(found.heights_at(inner) - inner[:, 2])) < 0.01


def test_a_rasterio_dataset_gives_a_raster_and_is_not_overwritten(files):
    with rasterio.open(files / "a.tif") as dataset:
        assert np.array_equal(SHIFT.apply(dataset).xyz, reg.apply(SHIFT, files / "a.tif").xyz)
        with pytest.raises(reg.OutputError, match="also an input"):
            reg.apply(SHIFT, dataset, files / "a.tif")


def test_the_jobs_take_them(files):
    las, dem = laspy.read(files / "a.laz"), rioxarray.open_rasterio(files / "a.tif")
    frame = pandas.DataFrame(SHIFT.apply(CLOUD.xyz)[:, ::-1], columns=["Z", "Y", "X"])
    assert reg.align(las, frame).shift == pytest.approx([-2.5, 1, -0.25], abs=0.01)
    assert reg.multiscan([las, frame]).scans[1].shift == pytest.approx([-2.5, 1, -0.25], abs=0.01)
    assert reg.change(dem, dem + 0.5).distances.signed_median == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("call", [MOVE.apply, lambda value: reg.align(CLOUD, value)])
def test_another_type_is_named_beside_those_that_are_taken(call):
    with pytest.raises(reg.InputError, match=r"of the type dict; give a path.*Open3D.*rasterio"):
        call({"x": [1]})


def test_none_of_the_libraries_is_imported_unasked():
    code = (
        "import sys, registration as reg; reg.apply([[1,0,0,0],[0,1,0,0],[0,0,1,0]], [[1, 2, 3]]);"
        "print({'open3d', 'laspy', 'pdal', 'xarray', 'pandas', 'rasterio'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
