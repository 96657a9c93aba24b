"""Height datums: a made geoid whose answer is known, and EGM96 against PROJ itself."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
from pyproj import CRS, Transformer, datadir

import registration as reg
from pdal_filters.stages import _moved
from registration.core.errors import InputError
from registration.preparation.coordinates import reprojection
from registration.preparation.datums import geoid_notes
from registration.transforms import geoid

UTM, ON_EGM96, ON_ELLIPSOID = "EPSG:32632", "EPSG:32632+5773", CRS(32632).to_3d()
CORNER = np.array([465_000.0, 5_100_000.0])
POINTS = np.random.default_rng(0).uniform(0, 3000, (50, 3)) + [*CORNER, 0]
EGM96 = next(filter(Path.exists, (Path(f, "egm96_15.gtx") for f in geoid.SYSTEM_FOLDERS)), None)
needs_egm96 = pytest.mark.skipif(EGM96 is None, reason="needs egm96_15.gtx, of Debian's proj-data")


def sloping(xy):
    return 45 + (xy[:, :2] - CORNER) @ [4e-4, -3e-4]


def egm96(xyz, crs=UTM):
    degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform(*xyz.T[:2])
    shift = Transformer.from_pipeline(f"+proj=vgridshift +grids={EGM96} +multiplier=1")
    return shift.transform(*degrees, np.zeros(len(xyz)))[2]


def dem(crs=UTM, raised_by=None):
    placement = (30, 0, CORNER[0], 0, -30, CORNER[1] + 2400)
    xy = reg.Raster.from_array(np.zeros((80, 80)), placement).xyz
    x, y = (xy[:, :2] - CORNER).T
    z = 500 + 40 * np.sin(x / 170) * np.cos(y / 230) + 15 * np.sin((x + 2 * y) / 140)
    z += np.random.default_rng(raised_by is None).normal(0, 0.002, len(z))
    z += raised_by(xy) if raised_by else 0
    return reg.Raster.from_array(z.reshape(80, 80), placement, crs)


def write_geoid(path, heights=sloping, crs="EPSG:4326", corner=(8.3, 46.3), cell=0.01):
    placement = rasterio.Affine(cell, 0, corner[0], 0, -cell, corner[1])
    nodes = reg.Raster.from_array(np.zeros((50, 50)), placement).xyz
    xy = np.column_stack(Transformer.from_crs(crs, UTM, always_xy=True).transform(*nodes.T[:2]))
    driver = "GTX" if path.suffix == ".gtx" else "GTiff"
    with rasterio.open(path, "w", driver, 50, 50, 1, crs, placement, "float32") as file:
        file.write(heights(xy).reshape(1, 50, 50))
    return path


def converted(source, target, xyz=POINTS, **geoids):
    return reprojection(reg.Cloud(POINTS, crs=target), reg.Cloud(xyz, crs=source), **geoids)


@pytest.fixture
def grid(tmp_path):
    return write_geoid(tmp_path / "geoid.tif")


def test_a_dem_above_a_sloping_geoid_meets_itself_above_the_ellipsoid(grid, tmp_path):
    fixed, moving = dem(raised_by=sloping), dem()
    result = reg.align(fixed, moving, moving_geoid=grid, report=tmp_path / "report.json")
    aligned = result.transform.apply(moving)
    assert result.accepted
    assert np.abs(result.shift).max() < 0.02
    assert np.nanmax(np.abs(aligned.heights - fixed.heights)) < 0.02
    assert any("from the geoid geoid.tif to the ellipsoid" in note for note in result.notes)
    checked = reg.change(fixed, aligned, registration=tmp_path / "report.json")
    assert not any("could not be checked" in note for note in checked.notes)
    change = reg.change(fixed, moving, moving_geoid=grid)
    assert np.nanmax(np.abs(change.data.bands[0])) < 0.02


@pytest.mark.parametrize(
    ("name", "where"),
    [("a.gtx", {}), ("a.tif", {"crs": "EPSG:32633", "corner": (-2e4, 514e4), "cell": 1000})],
)
def test_a_geoid_of_any_format_and_crs_serves_heights_in_feet(tmp_path, name, where):
    path = write_geoid(tmp_path / name, **where)
    to_fixed, _ = converted(UTM, "EPSG:32632+8228", fixed_geoid=path)
    expected = (POINTS[:, 2] - sloping(POINTS)) / 0.3048
    np.testing.assert_allclose(to_fixed.move(POINTS)[:, 2], expected, atol=1e-3)


@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_a_saved_transform_needs_no_grid_and_resamples_no_dem(grid, tmp_path, suffix):
    converted(UTM, UTM, moving_geoid=grid)[0].save(saved := tmp_path / f"t{suffix}")
    grid.unlink()
    reg.write(before := dem(), tmp_path / "in.tif")
    reg.apply_to_file(saved, tmp_path / "in.tif", tmp_path / "out.tif")
    after = reg.read(tmp_path / "out.tif")
    np.testing.assert_array_equal(after.grid.placement, before.grid.placement)
    np.testing.assert_allclose(after.xyz[:, 2] - before.xyz[:, 2], sloping(before.xyz), atol=1e-3)
    back = reg.apply(saved, reg.apply(saved, POINTS), inverse=True)
    np.testing.assert_allclose(back.xyz, POINTS, rtol=0, atol=1e-9)
    far = replace(before, grid=before.grid.shifted(np.array([2e5, 0])))
    for data in (far, far.xyz):
        with pytest.raises(InputError, match="beyond the part of the geoid"):
            reg.apply(saved, data)


def test_a_damaged_geoid_in_a_saved_transform_is_refused(grid, tmp_path):
    converted(UTM, UTM, moving_geoid=grid)[0].save(saved := tmp_path / "t.json")
    document = json.loads(saved.read_text())
    document["transform"]["source_geoid"]["undulations"]["array"].pop()
    saved.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        reg.load_transform(saved)


def test_a_grid_that_cannot_serve_gets_one_line(tmp_path):
    (tmp_path / "text.tif").write_text("no grid")
    reg.write(replace(dem(), bands=dem().bands - 500), tmp_path / "hills.tif")
    for path, cause in {
        write_geoid(tmp_path / "far.tif", corner=(10, 50)): "does not cover",
        write_geoid(tmp_path / "high.tif", lambda xy: sloping(xy) + 500): "is no geoid",
        tmp_path / "hills.tif": "as steep as terrain",
        tmp_path / "text.tif": "cannot be read",
        "no_such_grid.tif": "neither a file nor",
    }.items():
        with pytest.raises(InputError, match=cause):
            converted(UTM, UTM, dem().xyz, moving_geoid=path)
    with pytest.raises(InputError, match="has no CRS"):
        converted(None, None, moving_geoid=tmp_path / "far.tif")


@needs_egm96
@pytest.mark.parametrize("target", [ON_ELLIPSOID, "EPSG:4979", "EPSG:4978"])
def test_declared_datums_are_converted_as_proj_does(target):
    folders = datadir.get_data_dir()
    raised = POINTS + np.outer(egm96(POINTS), [0, 0, 1])
    expected = np.transpose(
        Transformer.from_crs(ON_ELLIPSOID, target, always_xy=True).transform(*raised.T)
    )
    ahead, notes = converted(ON_EGM96, target)
    in_plan = 1e-9 if target == "EPSG:4979" else 2e-4
    assert (np.abs(ahead.move(POINTS) - expected) < [in_plan, in_plan, 2e-4]).all()
    back, _ = converted(target, ON_EGM96, expected)
    np.testing.assert_allclose(back.move(expected), POINTS, rtol=0, atol=2e-4)
    assert "from EGM96 geoid to the ellipsoid" in notes[-1]
    assert datadir.get_data_dir() == folders


@needs_egm96
@pytest.mark.parametrize("place", [(0, 51), (180, -17), (-120, 40), (30, -89.9)])
@pytest.mark.parametrize("name", [EGM96, "egm96_15.gtx", "us_nga_egm96_15.tif"])
def test_a_global_geoid_has_no_seam(place, name):
    xyz = np.array([[-0.05, 0, 0], [0.05, 0.01, 0]]) + [*place, 0]
    xyz[:, 0] = (xyz[:, 0] + 180) % 360 - 180
    to_fixed, _ = converted("EPSG:4326", "EPSG:4326", xyz, moving_geoid=name)
    np.testing.assert_allclose(to_fixed.move(xyz)[:, 2], egm96(xyz, 4326), atol=2e-3)


@needs_egm96
def test_control_of_one_point_or_with_no_height_is_converted():
    for xyz in ([[8.5, 46, 100]], [[8.5, 46, np.nan]]):
        to_survey, notes = converted("EPSG:4979", ON_EGM96, xyz := np.array(xyz), what="control")
        moved = to_survey.move(xyz)
        assert np.isfinite(moved[:, :2]).all()
        np.testing.assert_allclose(moved[:, 2], xyz[:, 2] - egm96(xyz, 4326), atol=1e-3)
        assert all("control" in note for note in notes)
    assert not converted("EPSG:4979", UTM, xyz)[0].has_geoid


@needs_egm96
def test_the_output_declares_its_datum_and_is_not_converted_twice(capsys):
    transform = converted(ON_EGM96, ON_ELLIPSOID)[0].then(reg.Affine(np.eye(4), ON_ELLIPSOID))
    cloud = reg.Cloud(POINTS, crs=ON_EGM96)
    once = transform.apply(cloud)
    assert once.crs == ON_ELLIPSOID
    assert transform.inverse().apply(once).crs == cloud.crs
    for data, crs in ((once, ON_ELLIPSOID), (once, "EPSG:4979"), (cloud, "EPSG:32633+5773")):
        elsewhere = converted(data.crs, crs, data.xyz)[0] or reg.Affine(np.eye(4))
        np.testing.assert_allclose(transform.apply(elsewhere.apply(data)).xyz, once.xyz, 0, 1e-6)
    np.testing.assert_array_equal(_moved(cloud, transform).xyz, once.xyz)
    assert "no longer above EGM96" in capsys.readouterr().err


def test_without_the_grid_the_offset_stays_and_the_grid_is_named():
    fixed, moving = dem(ON_ELLIPSOID, lambda xy: 3), dem("EPSG:32632+3855")
    to_fixed, notes = reprojection(fixed, moving)
    if to_fixed.has_geoid:
        pytest.skip("EGM2008 is installed")
    assert "projsync --file us_nga_egm08_25.tif" in notes[0]
    assert "part of the vertical shift" in notes[0]
    np.testing.assert_array_equal(to_fixed.apply(moving).heights, moving.heights)
    assert to_fixed.apply(moving).crs == ON_ELLIPSOID
    notes = " ".join(reg.change(fixed, moving).notes)
    assert "part of the differences" in notes
    assert "vertical shift" not in notes


@needs_egm96
def test_a_shift_of_the_geoids_height_is_named():
    height, crs = egm96(POINTS[:1])[0], CRS(UTM)
    assert "fixed heights seem to be ellipsoidal" in geoid_notes(height + 1, POINTS[0], crs)[0]
    assert "fixed_geoid" in geoid_notes(-height, POINTS[0], crs)[0]
    assert geoid_notes(height / 2, POINTS[0], crs) == geoid_notes(height, POINTS[0], None) == []
