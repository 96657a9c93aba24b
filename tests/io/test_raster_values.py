"""Which of a raster's numbers are ground, and in what unit."""

import numpy as np
import pytest
import rasterio

import registration as reg
from registration.io import fills
from registration.io.band_units import metres_in
from registration.io.chunked import rasters
from registration.io.masks import read_mask
from registration.io.surveys import open_survey, read_survey

ROW, COLUMN = np.mgrid[:60, :70]
RELIEF = 20 * np.sin(ROW / 9) * np.cos(COLUMN / 11) + np.sin(ROW * COLUMN) / 10
COLLAR = abs(ROW - 30) + abs(COLUMN - 35) > 42
VOID = (abs(ROW - 30) < 4) & (abs(COLUMN - 30) < 6)
UP = "1 0 0 0  0 1 0 0  0 0 1 2  0 0 0 1"


def save(path, values, dtype="f4", crs="EPSG:32632", nodata=None, **bands):
    values, dtype = values.reshape(-1, *ROW.shape), np.dtype(dtype)
    place = rasterio.Affine(5, 0, 465000, 0, -5, 5101000)
    with rasterio.open(path, "w", "GTiff", 70, 60, len(values), crs, place, dtype, nodata) as file:
        file.write((values if dtype.kind == "f" else np.rint(values)).astype(dtype))
        for name, value in bands.items():
            setattr(file, name, [value])
    return path


@pytest.fixture(params=["whole", "chunked"])
def size(request, monkeypatch):
    if request.param == "chunked":
        monkeypatch.setattr(rasters, "LARGE_CELLS", 100)
        monkeypatch.setattr(fills, "_SAMPLED_CELLS", 100)


def gaps_of(path):
    with rasterio.open(path) as file:
        return file.read_masks(1) == 0


@pytest.mark.parametrize(
    ("fill", "where", "dtype", "scale", "offset"),
    [
        (0, COLLAR, "f4", 1, 0),
        (0, VOID, "i2", 1, 0),
        (0, ROW < 7, "f4", 1, 0),
        (0, COLLAR, "u2", 0.01, 200),
        (-10000, COLLAR, "f4", 1, 0),
        (-123.4, COLLAR, "f4", 1, 0),
        (-32768, VOID, "i2", 0.01, 300),
        (-999900, VOID, "i4", 0.01, 0),
        (65535, VOID, "u2", 0.01, 0),
        (255, VOID, "u1", 0.5, 270),
        (2**31 - 1, VOID, "i4", 0.001, 0),
        (float(np.finfo("f4").min), VOID, "f4", 0.5, 0),
        (-9999, (ROW == 1) & (COLUMN == 1), "f8", 1, 0),
    ],
)
def test_a_fill_is_a_gap_in_the_output(tmp_path, size, fill, where, dtype, scale, offset):
    stored = np.where(where, fill, (RELIEF + 300 - offset) / scale)
    source = save(tmp_path / "a.tif", stored, dtype, scales=scale, offsets=offset)
    (note,) = reg.apply_to_file(UP, source, tmp_path / "b.tif")
    assert "taken for nodata" in note
    assert ("`moving_nodata`" in note) == (fill in (0, -123.4) and not offset)
    np.testing.assert_array_equal(gaps_of(tmp_path / "b.tif"), where)
    heights = reg.read(tmp_path / "b.tif").heights
    np.testing.assert_allclose(heights[~where], RELIEF[~where] + 302, atol=0.51)


GROUND = {
    "sea": (np.where(RELIEF > 0, RELIEF + 2.5, 0), "f4"),
    "polder": (np.where(COLLAR, 0, 4 + RELIEF / 100), "f4"),
    "trench": (RELIEF - 9999, "i2"),
    "whole range": ((RELIEF - RELIEF.min()) / np.ptp(RELIEF) * 65535, "u2"),
    "level roofs": (np.where(VOID, 30, 0), "f4"),
}


@pytest.mark.parametrize("name", GROUND)
def test_ground_at_a_suspect_number_stays(tmp_path, size, name):
    dem = read_survey(save(tmp_path / "a.tif", *GROUND[name]), "")
    assert dem.valid.all()
    assert dem.notes == ()


@pytest.mark.parametrize("inside", [65535, RELIEF + 300])
def test_a_mask_has_no_fills(tmp_path, inside):
    mask = read_mask(save(tmp_path / "a.tif", np.where(COLLAR, 0, inside), "u2"))
    assert mask.raster.valid.all()


@pytest.mark.parametrize(("dtype", "scale", "fill"), [("f4", 1, 0.1), ("i2", 0.01, 3000)])
def test_a_stated_nodata_is_the_number_as_stored(tmp_path, size, dtype, scale, fill):
    stored = np.where(VOID, fill, RELIEF / scale)
    source = save(tmp_path / "a.tif", stored, dtype, scales=scale, units="ft")
    assert reg.read(source).valid.all()
    for given in (source, reg.read(source), open_survey(source, "")):
        np.testing.assert_array_equal(read_survey(given, "", nodata=fill).valid, ~VOID)
    reg.apply_to_file(UP, source, tmp_path / "b.tif", nodata=fill)
    np.testing.assert_array_equal(gaps_of(tmp_path / "b.tif"), VOID)


def test_a_stated_nodata_keeps_a_sea_under_cliffs(tmp_path, size):
    source = save(tmp_path / "a.tif", np.where(COLLAR, 0, RELIEF + 300))
    assert read_survey(source, "", nodata=-9999).valid.all()


def test_a_stated_nodata_in_an_image_needs_every_colour(tmp_path, size):
    colours = np.array([0 * ROW + 255, np.where(COLLAR, 255, 7), 0 * ROW + 255])
    source = save(tmp_path / "a.tif", colours, "u1")
    reg.apply_to_file(UP, source, tmp_path / "b.tif", nodata=255)
    np.testing.assert_array_equal(reg.read(tmp_path / "b.tif").valid, ~COLLAR)


def test_a_stated_nodata_among_points(tmp_path):
    points = reg.Cloud([[0, 0, 5], [1, 0, np.float32(-0.1)]])
    assert np.isfinite(read_survey(points, "", nodata=-0.1).xyz[:, 2]).tolist() == [True, False]
    reg.write(points, tmp_path / "a.ply")
    with pytest.raises(reg.UsageError, match="holds points"):
        reg.apply(UP, tmp_path / "a.ply", nodata=0)


@pytest.mark.parametrize("nodata", [None, 0])
def test_overviews_that_averaged_a_collar_in_are_not_used(tmp_path, monkeypatch, nodata):
    monkeypatch.setattr(rasters, "LARGE_CELLS", 100)
    monkeypatch.setattr(rasters, "EXCERPT_CELLS", 1100)
    source = save(tmp_path / "a.tif", np.where(ROW + COLUMN < 5, 0, RELIEF + 300))
    with rasterio.open(source, "r+") as file:
        file.build_overviews([2], rasterio.enums.Resampling.average)
    assert np.nanmin(open_survey(source, "", nodata=nodata).excerpt(None).heights) > 279


def test_bytes_are_heights_where_a_job_needs_them(tmp_path, size):
    fixed = save(tmp_path / "fixed.tif", RELIEF + 100)
    moving = save(tmp_path / "a.tif", RELIEF + 103, "u1")
    for given in (moving, reg.read(moving)):
        result = reg.align(fixed, given, method="vertical-shift")
        assert result.shift[2] == pytest.approx(-3, abs=0.05)
        assert any("taken for heights" in note for note in result.notes)
    stored, output = reg.read(moving).bands, tmp_path / "b.tif"
    assert "`dem`" in reg.apply_to_file(UP, moving, output)[0]
    np.testing.assert_array_equal(reg.read(output).bands, stored)
    reg.apply_to_file(UP, moving, output, dem=True)
    np.testing.assert_array_equal(reg.read(output).bands, stored + 2)


def test_the_spellings_of_a_unit():
    sizes = {
        1: ["m", "Meters", "metre", "m a.s.l.", "m MSL", "metres above sea level"],
        0.01: ["cm", "centimetres"],
        0.001: ["mm", "Millimeter"],
        0.3048: ["ft", "Feet", "international foot"],
        1200 / 3937: ["US survey foot", "ftUS", "us-ft", "Foot_US", "US Survey Feet"],
        None: ["", None, "m/s", "m2", "degC", "min"],
    }
    for size, spellings in sizes.items():
        assert [metres_in(unit) for unit in spellings] == [size] * len(spellings)


@pytest.mark.parametrize(("own", "stated"), [(32632, None), (None, None), (None, 32632)])
def test_centimetres_are_converted_and_written_back(tmp_path, size, own, stated):
    source = save(tmp_path / "a.tif", RELIEF * 100, crs=own and f"EPSG:{own}", units="cm")
    dem = read_survey(source, "", stated)
    np.testing.assert_allclose(dem.heights, RELIEF, atol=1e-4)
    assert "in cm, which were converted" in dem.notes[0]
    reg.apply(UP, dem, tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.units == ("cm",)
        np.testing.assert_allclose(file.read(1), RELIEF * 100 + 200, atol=0.01)


def test_an_unknown_unit_gets_a_note(tmp_path):
    assert "'cubits'" in reg.read(save(tmp_path / "a.tif", RELIEF, units="cubits")).notes[0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.off", b"OFF\n3 1 0\n", "OFF mesh.*PLY"),
        ("a.FBX", bytes(84), "FBX model.*PLY"),
        ("a.data", b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5.*LAZ"),
        ("a.bak", b"LASF" + bytes(99), "LAS or LAZ"),
        ("a.what", b"something else", "format that we read.*GeoTIFF"),
    ],
)
def test_a_format_that_we_lack_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(reg.InputError, match=words) as caught:
        reg.read(tmp_path / name)
    assert "truncated" not in str(caught.value)
