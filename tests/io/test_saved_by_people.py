"""Grids, meshes, pairs, JSON and pipelines, as editors and spreadsheets save them."""

import json

import numpy as np
import pytest
from pyproj import CRS

from registration.core.errors import InputError
from registration.io.data import read
from registration.io.pipelines import reading_stages
from registration.io.poses import read_pose

ROWS = "1.5 2.25 3\n-4 5 6.125\n"
AXES = "".join(f"property float {axis}\n" for axis in "xyz")
CLOUDS = {
    "a.ply": f"ply\nformat ascii 1.0\nelement vertex 2\n{AXES}end_header\n",
    "a.pcd": "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 2\nDATA ascii\n",
}
GRID = (
    "ncols 3\nnrows 2\nxllcorner 100.5\nyllcorner 200\ncellsize 2\nNODATA_value -9999\n"
    "1.5 2 3\n4 -9999 6.25\n"
)
SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("mark", ".,")
def test_ascii_ply_and_pcd(tmp_path, name, way, mark):
    path = saved(tmp_path / name, SAVED[way](CLOUDS[name] + ROWS.replace(".", mark)))
    assert read(path).xyz.tolist() == [[1.5, 2.25, 3], [-4, 5, 6.125]]


def test_a_comma_after_thousands_in_spaces_marks_decimals(tmp_path):
    path = saved(tmp_path / "a.tsv", "512 573,266\t4 123 242,808\t1 203,278\n")
    assert read(path).xyz.tolist() == [[512573.266, 4123242.808, 1203.278]]


@pytest.mark.parametrize(
    "content",
    [
        GRID,
        *(save(GRID) for save in SAVED.values()),
        "North quarry\n\n" + GRID,
        GRID.replace(" ", ";").replace(".", ","),
        *(GRID.replace("4 -9999", f"4 {gap}") for gap in ("NA", "*", "nan", "#DIV/0!")),
    ],
)
def test_an_ascii_grid(tmp_path, content):
    saved(tmp_path / "a [1].prj", CRS(32632).to_wkt("WKT1_ESRI"))
    dem = read(saved(tmp_path / "a [1].ASC", content))
    np.testing.assert_array_equal(dem.heights, [[1.5, 2, 3], [4, np.nan, 6.25]])
    assert dem.xyz[0].tolist() == [101.5, 203, 1.5]
    assert dem.crs.to_epsg() == 32632


def test_nan_among_whole_heights_is_a_gap(tmp_path):
    text = GRID.replace("1.5 2", "nan 2").replace("6.25", "6")
    assert read(saved(tmp_path / "a.asc", text)).xyz[:, 2].tolist() == [2, 3, 4, 6]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("6.25", "6o", "line 8: '6o' is not a number"),
        (" 6.25", "", "too short for the 2 x 3 cells .* with 5"),
        ("ncols 3", "ncols 2", "too long for the 2 x 2 cells .* with 6"),
    ],
)
def test_a_grid_that_does_not_add_up(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path / "a.asc", GRID.replace(old, new)))


PAIRS = np.random.default_rng(0).uniform(0, 99, (4, 8)).round(2)


def pairs_file(folder, names, order):
    rows = [[names[c] for c in order], *PAIRS[:, order].astype(str)]
    return saved(folder / "a.csv", "".join(",".join(row) + "\n" for row in rows))


@pytest.mark.parametrize(
    "header",
    [
        "x1,y1,z1,x2,y2,z2",
        "source easting,source northing,source height,Target E (m),Target N (m),Target H (m)",
        "movX,movY,movZ,fixX,fixY,fixZ",
        "xm,ym,zm,xf,yf,zf",
        "x,y,z,refx,refy,refz",
        "from_x,from_y,from_z,X,Y,Z",
    ],
)
@pytest.mark.parametrize("order", [range(6), range(7, -1, -1), [4, 1, 6, 3, 0, 5, 2]])
def test_pairs_follow_their_header(tmp_path, header, order):
    pairs = read_pose(pairs_file(tmp_path, [*header.split(","), "id", "error"], list(order)))
    assert np.array_equal(np.hstack([pairs.moving, pairs.fixed]), PAIRS[:, :6])


def test_an_id_does_not_stand_in_for_a_missing_coordinate(tmp_path):
    names = ["id", "x1", "y1", "z1", "x2", "y2"]
    with pytest.raises(InputError, match="must name x, y and z for both"):
        read_pose(pairs_file(tmp_path, names, list(range(6))))


MATRIX = [[0, -1, 0, 5.5], [1, 0, 0, 6], [0, 0, 1, 7], [0, 0, 0, 1]]


@pytest.mark.parametrize("way", SAVED)
def test_json_under_a_comment(tmp_path, way):
    text = "// from the first fit\n" + json.dumps({"matrix": MATRIX}, indent=1)
    assert read_pose(saved(tmp_path / "a.json", SAVED[way](text))).matrix.tolist() == MATRIX


def test_a_stray_line_above_json_is_named(tmp_path):
    with pytest.raises(InputError, match="line 1 is not valid JSON at 'Pose'"):
        read_pose(saved(tmp_path / "a.json", "Pose\n" + json.dumps({"matrix": MATRIX})))


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("ending", [[], ["out.laz"], [{"type": "writers.las", "filename": "o"}]])
def test_a_pipeline_file_gives_its_stages_but_no_writer(tmp_path, way, ending):
    stages = ["Cité.laz", {"type": "filters.decimation", "step": 2}]
    text = json.dumps({"pipeline": stages + ending}, indent=1, ensure_ascii=False)
    assert reading_stages(str(saved(tmp_path / "a.JSON", SAVED[way](text)))) == stages


def test_an_index_of_tiles_is_no_pipeline(tmp_path):
    assert reading_stages(str(saved(tmp_path / "ept.json", '{"span": 128}'))) is None
