"""What a client needs of a report: its title, CRS and matrix, its points, and a clean print."""

import base64
import csv
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from programs import program
from pyproj import CRS, Transformer
from scenes import UTM, hills, misplaced, terrain
from scipy.spatial.transform import Rotation

import registration as reg
from registration.core.control import ControlPoints
from registration.core.frame import Frame
from registration.core.motion import move_points
from registration.io.outlines import Outlines
from registration.jobs.reports import POINT_SUFFIXES, checked_reports, write_reports
from registration.methods.factory import create_method
from registration.quality.accuracy import Accuracy, PointResidual
from registration.quality.check_result import CheckResult
from registration.report.change_page import _draw_polygons
from registration.report.drawing import MapPlane
from registration.report.overview import alignment_overview, multiscan_overview
from registration.report.page import file_names, report_date
from registration.report.summary import alignment_summary, check_summary
from registration.report.tables import crs_name, height_datum

CODE = "EPSG:32632+5773"
SURVEY = reg.Cloud(terrain(1, count=2000), crs=CODE, name="/long/path/survey.laz")
CHANGED = ["007", "1E5", "=1+1", "-A1", "@A1", " =1", "MAR1", "1/2", "true", "123456789012"]
KEPT = ["101", "GCP 7", "Høyde", "基準点", "Marker 1", 'a "b", c', "a$\\frac$<i>"]


def accuracy(count, targets=False):
    """Residuals of 3 cm at so many points, with a blunder and an unused one."""
    dz = np.resize([0.03, -0.03], count)
    names = [*CHANGED, *KEPT, *(f"P{k}" for k in range(count))]
    plan = {"dx": 0.012, "dy": -0.005} if targets else {}
    points = [
        PointResidual(
            name, xyz, z, True, land_cover=("road", "wood")[k % 2], vegetated=k % 2, **plan
        )
        for k, (name, xyz, z) in enumerate(zip(names, terrain(5, hills, count), dz, strict=False))
    ]
    points += [
        PointResidual("typo", UTM + [9, 9, 10], -10.0, False, "far off the others", blunder=True),
        PointResidual("pond", UTM + [40, 20, np.nan], np.nan, False, "over a gap"),
    ]
    return Accuracy.at(points, "/long/path/points.csv")


def checked(count, limit=0.05):
    reasons = ("The RMSE is over the limit.",) * (limit < 0.03)
    frame = Frame.around(SURVEY.xyz, SURVEY.crs)
    return CheckResult(SURVEY.name, accuracy(count), limit, reasons, (), (), CODE, "metre", frame)


@pytest.fixture(scope="module")
def aligned():
    moving = reg.Cloud(misplaced(terrain(2, count=2000)), crs=CODE)
    return reg.align(SURVEY, moving, method="icp"), moving


def test_names_stay_text_in_the_csv_and_numbers_stay_numbers(tmp_path):
    result = checked(20)
    write_reports(result, checked_reports(tmp_path / "r.csv", POINT_SUFFIXES))
    assert (tmp_path / "r.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["name"] for row in rows[:17]] == [f"'{name}" for name in CHANGED] + KEPT
    assert [row["dz"] for row in rows] == [0.03, -0.03] * 10 + [-10, ""]
    assert rows[0]["y"] == pytest.approx(result.accuracy.points[0].position[1], abs=1e-6)
    assert [rows[-1][key] for key in ("used", "reason")] == [0, "over a gap"]


def test_the_json_has_the_title_and_the_page_a_date_that_can_be_fixed(tmp_path, monkeypatch):
    write_reports(checked(4), [tmp_path / "r.json"], title="Quarry")
    assert json.loads((tmp_path / "r.json").read_text())["title"] == "Quarry"
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    assert report_date() == "1970-01-02"


def test_a_check_prints_with_its_heads_on_every_sheet(opened):
    files, title = (SURVEY.name, "/long/path/points.csv"), "<b>Quarry</b>"
    write_reports(checked(320), ["r.html", "r.csv"], SURVEY, files, {"limit": 0.05}, title=title)
    page = opened("r.html")
    link = page.find_element("css selector", "a[download]").get_attribute("href")
    assert base64.b64decode(link.split(",")[1]).decode() == Path("r.csv").read_text("utf-8")
    command = page.find_element("id", "command").text
    assert command == "pdalreg check /long/path/survey.laz /long/path/points.csv --limit 0.05"

    Path("r.pdf").write_bytes(base64.b64decode(page.print_page()))
    text = subprocess.check_output([program("pdftotext"), "-layout", "r.pdf", "-"], text=True)
    for needed in (title, "UTM zone 32N", "EGM96", reg.__version__, "survey.laz, 2,000 points"):
        assert needed in text
    assert re.search(
        r"\(NVA\) .*\(VVA\)\s+Points +320 +160 +160\s+Mean +\S+ +\+0.030 +-0.030", text
    )
    assert "first 300 of 322 rows" in text and "blunder, not used: far off the others" in text
    assert "/long/path" not in text and "Download" not in text
    sheets = [sheet for sheet in text.split("\f") if re.search(r" (road|wood)\n", sheet)]
    assert len(sheets) > 3 and all("Land cover" in sheet for sheet in sheets)
    assert len(re.findall(r"5000\d{3}\.\d{3} .*0\.030 +(road|wood)\n", text)) == 299


def test_a_fit_to_three_targets_has_a_page(opened, aligned):
    control = Accuracy.at(accuracy(3, targets=True).points[:3], "targets.csv")
    result = replace(aligned[0], control=control, accuracy=accuracy(4), sample=None)
    fixed = ControlPoints([[9.0, 45, 1], [9.1, 45, 2], [9, 45.1, 3]], crs=4979)
    moving = ControlPoints(aligned[1].xyz[:3])
    flags = {"grid": None, "force": False, "check": "points.csv"}
    inputs = fixed, moving, create_method("icp"), ("a.csv", "b.csv", None), flags
    write_reports(result, ["r.html"], *inputs)
    text = opened("r.html").find_element("tag name", "main").text
    for needed in ("Map of the control points", "Map of the checkpoints", "--check points.csv"):
        assert needed in text
    assert "3 of 3 control points, the RMSE is 0.030 m in height and 0.013 m in plan" in text
    terminal = "\n".join(alignment_summary(result))
    assert re.search(r"007 +\+0.012 +-0.005 +\+0.030", terminal) and "4 of 6 checkp" in terminal


def test_the_terminal_names_what_was_not_used():
    text = "\n".join(check_summary(checked(30, limit=0.02)))
    assert re.search(r"All +30 +\+0.000 +0.031 +0.030 +0.030\n", text)
    assert re.search(r"pond +- +not used: over a gap", text) and "and 10 more" in text
    assert "Rejected: over the limit of 0.02 m" in text
    assert "Map of the checkpoints" in checked(4)._repr_html_()


def numbers(rows):
    return np.array([[cell.split()[0] for cell in row] for row in rows], float)


def test_the_printed_matrix_gives_the_same_millimetre(aligned):
    result, moving = aligned
    tables = {table.title: table.rows for table in alignment_overview(result).tables}
    found = move_points(numbers(tables["The matrix"]), moving.xyz)
    np.testing.assert_allclose(found, result.transform.apply(moving).xyz, rtol=0, atol=2e-4)
    centre = numbers([tables["The transform"][-1][1:]])
    np.testing.assert_allclose(
        move_points(result.matrix, centre) - centre, [result.shift], atol=1e-4
    )


def test_multiscan_lists_every_pair_and_finding_and_pose(aligned):
    result = reg.multiscan([SURVEY, aligned[1]], method="icp")
    result = replace(result, edges=result.edges * 14, findings=result.findings[:1] * 14)
    tables = {table.title: table.rows for table in multiscan_overview(result).tables}
    assert len(tables["Pairs"]) == len(tables["To scan again, largest first"]) == 14
    centre, rotation, shift = numbers(row[2:] for row in tables["Poses"][3:])
    xyz = aligned[1].xyz
    turned = Rotation.from_rotvec(rotation, degrees=True).apply(xyz - centre)
    truth = move_points(result.scans[1].matrix, xyz)
    np.testing.assert_allclose(turned + centre + shift, truth, rtol=0, atol=1e-3)


def test_polygons_in_another_crs_are_drawn_in_their_place():
    frame = Frame.around(SURVEY.xyz, SURVEY.crs)
    plane, box = MapPlane.of(frame.to_local(SURVEY.xyz), frame), UTM[:2] + [[10, 10], [30, 20]]
    to_degrees = Transformer.from_crs(32632, 4326, always_xy=True).transform
    shapes = shapely.transform(
        np.array([shapely.box(*box.ravel())]), lambda xy: np.column_stack(to_degrees(*xy.T))
    )
    panels = plane.panels([""])[1]
    _draw_polygons(panels, plane, Outlines("pits", CRS(4326), shapes, [{}]), ["pit"])
    (ring,) = panels[0].collections[-1].get_segments()
    np.testing.assert_allclose([ring.min(axis=0), ring.max(axis=0)], box, rtol=0, atol=1e-3)
    assert [text.get_text() for text in panels[0].texts] == ["pit"]


@pytest.mark.parametrize(
    ("code", "plan", "height"),
    [
        (None, "not declared", "not declared"),
        (32632, "WGS 84 / UTM zone 32N (EPSG:32632)", "not declared"),
        (4979, "WGS 84 (EPSG:4326)", "the WGS 84 ellipsoid"),
        (CODE, "WGS 84 / UTM zone 32N (EPSG:32632)", "EGM96 height (EPSG:5773), on EGM96 geoid"),
    ],
)
def test_the_crs_and_the_height_datum_are_named(code, plan, height):
    crs = code and CRS(code)
    assert (crs_name(crs), height_datum(crs)) == (plan, height)


def test_files_keep_only_the_folders_that_tell_them_apart():
    paths = ["/a/2020/dem.tif", "/a/2021/dem.tif", "/a/tiles/*.laz", "/a/b.csv"]
    names = [Path(name).as_posix() for name in file_names(paths).values()]
    assert names == ["2020/dem.tif", "2021/dem.tif", "tiles/*.laz", "b.csv"]
