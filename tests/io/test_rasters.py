import numpy as np
import pytest
import rasterio
from rasterio.enums import ColorInterp
from rasterio.warp import Resampling, calculate_default_transform, reproject
from scenes import dem, height_errors, rms, shifted

import registration as reg

FIXED = dem()
MOVING = shifted(dem(corner=(0.2, 0.1)), [0.8, -0.6, 1.5])
PLACE = rasterio.Affine(*MOVING.grid.placement.ravel())


def save(path, values, place=PLACE, crs=FIXED.crs, driver="GTiff", nodata=None, tags=None, **bands):
    values = values.reshape(-1, *values.shape[-2:])
    count, rows, columns = values.shape
    with rasterio.open(
        path, "w", driver, columns, rows, count, crs, place, values.dtype, nodata
    ) as f:
        f.update_tags(**tags or {})
        for name, value in bands.items():
            setattr(f, name, value)
        f.write(values)
    return path


def with_gap(values, mark):
    values = values.copy()
    values[10:30, 10:30] = mark
    return values


def in_degrees(path):
    bounds = rasterio.transform.array_bounds(*MOVING.grid.shape, PLACE)
    place, columns, rows = calculate_default_transform(FIXED.crs, 4326, 120, 120, *bounds)
    values, crss = np.full((rows, columns), np.nan), {"src_crs": FIXED.crs, "dst_crs": "EPSG:4326"}
    places = {"src_transform": PLACE, "dst_transform": place, "dst_nodata": np.nan}
    reproject(Z, values, resampling=Resampling.cubic, **crss, **places)
    return save(path, values, place, "EPSG:4326")


Z = MOVING.heights
SOUTH_UP = PLACE @ rasterio.Affine(1, 0, 0, 0, -1, 120)
SPELLINGS = {
    "nan": lambda p: save(p, with_gap(Z, np.nan)),
    "infinity": lambda p: save(p, with_gap(Z, -np.inf)),
    "zero": lambda p: save(p, with_gap(Z, 0), nodata=0),
    "float32 limit": lambda p: save(p, with_gap(Z, -3.4e38).astype("f4"), nodata=-3.4e38),
    "undeclared": lambda p: save(p, with_gap(Z, -9999)),
    "alpha": lambda p: save(
        p, np.array([with_gap(Z, 5), with_gap(0 * Z + 255, 0)]),
        colorinterp=[ColorInterp.gray, ColorInterp.alpha],
    ),
    "scaled integers": lambda p: save(
        p, with_gap(np.rint((Z - 300) * 1000), -32768).astype("i2"),
        nodata=-32768, scales=[0.001], offsets=[300],
    ),
    "south-up": lambda p: save(p, Z[::-1], SOUTH_UP),
    "transposed": lambda p: save(p, Z.T, PLACE @ rasterio.Affine(0, 1, 0, 1, 0, 0)),
    "pixel is point": lambda p: save(p, Z, tags={"AREA_OR_POINT": "Point"}),
    "feet by CRS": lambda p: save(p, Z / 0.3048, crs="EPSG:32632+8228"),
    "feet by band": lambda p: save(p, Z / 0.3048, units=["ft"]),
    "coarser": lambda p: save(p, Z[1::3, 1::3], PLACE @ rasterio.Affine.scale(3)),
    "degrees": in_degrees,
    "ascii grid": lambda p: save(p.with_suffix(".asc"), Z, driver="AAIGrid"),
    "erdas": lambda p: save(p.with_suffix(".IMG"), Z, driver="HFA"),
}  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("grid", [None, "fixed"])
def test_every_spelling_of_a_dem_gives_the_same_alignment(tmp_path, spelling, grid):
    source = SPELLINGS[spelling](tmp_path / "moving.tif")
    result = reg.align(FIXED, source, tmp_path / "out.tif", method="nuth-kaab", grid=grid)
    np.testing.assert_allclose(result.shift, [-0.8, 0.6, -1.5], atol=0.01)
    aligned = reg.read(tmp_path / "out.tif")
    assert rms(height_errors(aligned)) < 0.02
    if grid:
        np.testing.assert_array_equal(aligned.grid.placement, FIXED.grid.placement)
    elif spelling != "degrees":
        np.testing.assert_array_equal(aligned.valid, reg.read(source).valid)


def test_the_output_is_tiled_compressed_and_keeps_its_tags(tmp_path):
    tags = {"AREA_OR_POINT": "Point", "SENSOR": "drone"}
    source = save(tmp_path / "a.tif", Z.astype("i2"), nodata=-32768, tags=tags, descriptions=["z"])
    with rasterio.open(source, "r+") as file:
        file.update_tags(1, STATISTICS_MEAN="300", DATUM="EGM96")
    reg.write(shifted(reg.read(source), [1, 2, 0.25]), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.profile["tiled"], file.profile["compress"]) == (True, "deflate")
        assert (file.tags(), file.tags(1), file.descriptions) == (tags, {"DATUM": "EGM96"}, ("z",))
        assert (file.nodata, file.crs.to_epsg()) == (-32768, 32632)
        assert file.transform.almost_equals(rasterio.Affine.translation(1, 2) @ PLACE)
        np.testing.assert_array_equal(file.read(1), Z.astype("i2") + 0.25)


def test_a_height_that_moves_onto_the_nodata_value_is_not_lost(tmp_path):
    source = save(tmp_path / "a.tif", np.float32([[0, 1, 2]]), nodata=0)
    reg.write(shifted(reg.read(source), [0, 0, -1]), tmp_path / "b.tif")
    np.testing.assert_array_equal(reg.read(tmp_path / "b.tif").heights, [[np.nan, 0, 1]])


def test_an_image_keeps_its_type_and_marks_its_new_corners(tmp_path):
    colours = np.random.default_rng(0).integers(0, 256, (3, 40, 40), np.uint8)
    quarter = np.eye(4)
    quarter[:2, :2] = np.sqrt(0.5) * np.array([[1, -1], [1, 1]])
    reg.apply(quarter, save(tmp_path / "a.tif", colours), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        seen = file.read()[:, file.dataset_mask() > 0]
        assert file.colorinterp == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
    assert seen.dtype == np.uint8
    assert seen.shape[1] == pytest.approx(1600, rel=0.05)
    assert set(map(tuple, seen.T)) <= set(map(tuple, colours.reshape(3, -1).T))


def test_one_band_is_an_image_on_request(tmp_path):
    source = save(tmp_path / "a.tif", Z.astype("u2"))
    up = np.eye(4)
    up[2, 3] = 5
    np.testing.assert_array_equal(reg.apply(up, source, image=True).bands[0], Z.astype("u2"))


def test_bad_rasters_get_one_line(tmp_path):
    whole = save(tmp_path / "whole.tif", Z).read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "empty.tif").touch()
    save(tmp_path / "void.tif", 0 * Z, nodata=0)
    save(tmp_path / "photo.tif", np.array([Z, Z, Z], "u2"))
    causes = {"cut": "truncated", "empty": "empty", "void": "no valid cell", "photo": "needs a DEM"}
    for name, cause in causes.items():
        with pytest.raises(reg.InputError, match=f"{name}.tif: .*{cause}"):
            reg.align(FIXED, tmp_path / f"{name}.tif")
    with pytest.raises(reg.OutputError, match="--grid"):
        reg.align(FIXED, MOVING.xyz, tmp_path / "out.tif")


def test_a_palette_of_sixteen_bits_is_not_taken_for_heights(tmp_path):
    source = save(tmp_path / "a.tif", np.uint16([[0, 1, 300]]))
    with rasterio.open(source, "r+") as file:
        file.write_colormap(1, {300: (200, 0, 0, 255)})
    reg.write(shifted(reg.read(source), [1, 2, 5]), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.read(1).tolist() == [[0, 1, 300]]
        assert file.colormap(1)[300] == (200, 0, 0, 255)


def test_a_shifted_image_keeps_the_colours_under_its_transparent_pixels(tmp_path):
    colours = np.full((4, 40, 40), 255, np.uint8)
    colours[3, :10] = 0
    reg.write(shifted(reg.read(save(tmp_path / "a.tif", colours)), [1, 2, 5]), tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.read(), colours)


@pytest.mark.parametrize("data", [MOVING, MOVING.xyz], ids=["dem", "cloud"])
def test_a_grid_that_misses_the_data_is_refused(tmp_path, data):
    with pytest.raises(reg.InputError, match="none of its cells"):
        reg.apply(np.eye(4), data, tmp_path / "out.tif", grid=shifted(FIXED, [900, 0, 0]))
    assert not list(tmp_path.iterdir())


def test_an_image_is_not_tilted_through_the_heights_of_another_place(tmp_path):
    photo, tilt = save(tmp_path / "a.tif", Z.astype("u1")), np.eye(4)
    tilt[0, 2] = 0.01
    with pytest.raises(reg.InputError, match="does not lie on"):
        reg.apply(tilt, photo, heights=shifted(FIXED, [900, 0, 0]))
