import pickle
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import registration as reg
from registration.io.chunked import rasters
from registration.io.destination import Destination
from registration.io.surveys import is_raster_tiles, open_survey, whole

ROW, COLUMN = np.mgrid[:60, :80]
HEIGHTS = (100 + 5 * np.sin(ROW / 6) * np.cos(COLUMN / 7) + ROW / 9).astype(np.float32)
HEIGHTS[28:33, 38:43] = np.nan


def save(path, cells, top=0, left=0, nodata=-9999, crs=32632, driver="GTiff"):
    placement = rasterio.Affine(2, 0, 1000 + 2 * left, 0, -2, 2000 - 2 * top)
    size = {"height": cells.shape[0], "width": cells.shape[1], "count": 1, "dtype": cells.dtype}
    with rasterio.open(
        path, "w", driver, transform=placement, crs=f"EPSG:{crs}", nodata=nodata, **size
    ) as file:
        file.write(np.nan_to_num(cells, nan=nodata), 1)


@pytest.fixture(params=["in memory", "on disk"])
def _tiles(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "on disk":
        monkeypatch.setattr(rasters, "LARGE_CELLS", 100)
    Path("in").mkdir()
    save("whole.tif", HEIGHTS)
    for number, (top, left) in enumerate([(30, 40), (0, 0), (0, 40), (30, 0)]):
        cells = HEIGHTS[top : top + 30, left : left + 40]
        save(f"in/{number}.tif", cells, top, left, nodata=-100 - number)
    for sidecar in ("x.tif.aux.xml", "x.tif.ovr", "x.tfw", "all.vrt"):
        Path("in", sidecar).touch()


pytestmark = pytest.mark.usefixtures("_tiles")


def assert_same(found, expected):
    found, expected = (whole(open_survey(one, "")) for one in (found, expected))
    assert_allclose(found.grid.placement, expected.grid.placement, rtol=0, atol=1e-9)
    assert_allclose(found.bands, expected.bands, rtol=0, atol=1e-4)
    assert found.crs == expected.crs


def test_tiles_are_one_raster_that_can_go_to_a_worker():
    assert_same(pickle.loads(pickle.dumps(open_survey("in/*.tif", ""))), "whole.tif")
    assert [is_raster_tiles(one) for one in ("in", "whole.tif", "*.laz")] == [True, False, False]
    reg.write(reg.Cloud(np.eye(3)), "in/points.laz")
    assert len(open_survey("in", "")) == 3


@pytest.mark.parametrize("turn", [0, 0.1])
def test_moved_tiles_are_the_moved_mosaic_and_a_rerun_resumes(turn):
    cos, sin = np.cos(turn), np.sin(turn)
    move = [[cos, -sin, 0, 0.7], [sin, cos, 0, -3.1], [0, 0, 1, 2], [0, 0, 0, 1]]
    for source, output in (("whole.tif", "expected.tif"), ("in", "joined.tif"), ("in", "out")):
        reg.apply_to_file(move, source, output)
    assert_same("joined.tif", "expected.tif")
    assert_same("out", "expected.tif")
    Path("out/2.tif").unlink()
    assert "Skipped 3 of 4" in reg.apply_to_file(move, "in", "out")[-1]
    save("in/1.tif", HEIGHTS[:30, :40] + 1)
    assert reg.apply_to_file(move, "in", "out") == []


def test_align_writes_tiles():
    save("fixed.tif", HEIGHTS + 3, 0.2, 0.3)
    result = reg.align("fixed.tif", "in", output="out", method="nuth-kaab", force=True)
    assert_allclose(result.shift, [0.6, -0.4, 3], atol=0.02)
    assert_same("out", result.transform.apply(reg.read("whole.tif")))


def test_a_raster_on_the_grid_of_the_mosaic_is_cut_into_tiles():
    with Destination.checked("in", "out", []).one_raster() as path:
        reg.write(reg.read("whole.tif"), path)
    assert sorted(path.name for path in Path("out").iterdir()) == [f"{n}.tif" for n in range(4)]
    assert_array_equal(reg.read("out/0.tif").heights, HEIGHTS[30:, 40:])


def test_ascii_grids_are_tiles_too():
    save("a.asc", HEIGHTS[:30], driver="AAIGrid")
    save("b.asc", HEIGHTS[30:], 30, driver="AAIGrid")
    reg.apply_to_file(np.eye(4), "*.asc", "out")
    assert_allclose(reg.read("out/b.tif").heights, HEIGHTS[30:], atol=1e-4)


def test_refusals():
    for output in ("in", "in/0.tif"):
        with pytest.raises(reg.OutputError, match="also an input"):
            reg.apply_to_file(np.eye(4), "in", output)
    with pytest.raises(reg.OutputError, match="also an input"):
        reg.apply_to_file(np.eye(4), "whole.tif", "in/0.tif", grid="in")
    for odd, cause in (({"crs": 32633}, "another CRS"), ({"left": 0.5}, "one grid")):
        save("in/4.tif", HEIGHTS, **odd)
        with pytest.raises(reg.InputError, match=f"4.tif: .*{cause}"):
            open_survey("in", "")
