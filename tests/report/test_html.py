"""The pages, as headless Chromium shows them."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import shapely
from scenes import UTM, dem, hills, misplaced, shifted, terrain
from scipy.spatial.transform import Rotation
from selenium.webdriver import ActionChains

import pdal_filters
import registration as reg
from registration.cli.main import main
from registration.io.chunked import sampling

HOSTILE = "<img src=x onerror=alert(1)>.laz"
SHARED = ["Residuals", "Histograms", "Cross-sections"]
LAST = ["In 3D", "To do this again"]


def rugged(x, y):
    return hills(x, y) + 0.9 * np.sin(x * y / 90)


def slid(x, y):
    return rugged(x, y) + 0.6 * (np.hypot(x - 20, y - 40) < 9)


FIXED, TRUTH = terrain(1, rugged), terrain(2, slid)


@pytest.fixture(autouse=True)
def surveys(opened):
    reg.write(reg.Cloud(FIXED, crs=32632), "fixed.laz")
    reg.write(reg.Cloud(misplaced(TRUTH), crs=32632), HOSTILE)


def texts(page, selector):
    return [element.text for element in page.find_elements("css selector", selector)]


def view(page):
    """The canvas, once what is waiting has been drawn."""
    return page.execute_async_script(
        "requestAnimationFrame(() => arguments[0](document.getElementById('view').toDataURL()))"
    )


def assert_names_stay_text(page):
    assert any(HOSTILE.removesuffix(".laz") in cell for cell in texts(page, "td, p"))
    assert not page.find_elements("css selector", "[onerror]")


def run_again(page, pdal_exe, output):
    """The points that the page's command writes, and those that its pipeline does."""
    (command,), (pipeline,) = texts(page, "#command"), texts(page, "#pipeline")
    first = reg.read(output)
    Path(output).unlink()
    assert main(shlex.split(command)[1:]) == 0
    np.testing.assert_array_equal(reg.read(output).xyz, first.xyz)
    Path("again.json").write_text(pipeline)
    done = subprocess.run([pdal_exe, "pipeline", "again.json"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return first, reg.read(json.loads(pipeline)[-1]["filename"])


def test_an_alignment(opened, pdal_exe):
    options = ["--method", "icp", "--dof", "yaw", "--no-find-stable", "--report", "r.html"]
    assert main(["align", "fixed.laz", HOSTILE, "-o", "it's out.laz", *options]) == 0
    page = opened("r.html")
    assert texts(page, "main > :first-child h1") == ["Accepted"]
    assert texts(page, "h2")[-7:] == [*SHARED, "Stable ground", "The movement", *LAST]
    assert_names_stay_text(page)

    views = [view(page)]
    for label in ("Before", "After"):
        page.find_element("xpath", f"//button[.='{label}']").click()
        views.append(view(page))
    ActionChains(page).drag_and_drop_by_offset(page.find_element("id", "view"), 60, 20).perform()
    assert views[1] != views[0] == views[2] != view(page)
    assert page.get_log("browser") == []

    ours, pdals = run_again(page, pdal_exe, "it's out.laz")
    np.testing.assert_allclose(pdals.xyz, ours.xyz, rtol=0, atol=0.002)


@pytest.mark.parametrize(
    ("moving", "reason"),
    [
        (TRUTH + 5000, "do not overlap"),
        (terrain(3, lambda x, y: hills(2 * y, x)), "no better than"),
    ],
    ids=["far off", "another place"],
)
def test_a_rejection_leads_with_its_reason(opened, moving, reason):
    reg.align(FIXED, moving, method="icp", report="r.html")
    page = opened("r.html")
    assert texts(page, "h1")[0].startswith("Rejected")
    assert reason in texts(page, ".verdict")[0]


def test_dems_show_the_aspect_curve(opened, pdal_exe):
    reg.write(dem(rugged, noise=0.01), "fixed.tif")
    reg.write(shifted(dem(rugged, corner=(0.2, 0.1)), [0.8, -0.5, 0.3]), "moving.tif")
    reg.align("fixed.tif", "moving.tif", "out.tif", method="nuth-kaab+bias", report="r.html")
    page = opened("r.html")
    assert {"The aspect curve", "The bias"} < set(texts(page, "h2"))
    ours, pdals = run_again(page, pdal_exe, "out.tif")
    np.testing.assert_allclose(pdals.xyz.mean(axis=0), ours.xyz.mean(axis=0), rtol=0, atol=0.02)


def test_a_warp_shows_its_sigma(opened):
    domed = terrain(2, lambda x, y: rugged(x, y) + ((x - 30) / 40) ** 2, 1500)
    reg.align(FIXED[:1500], domed, method="gp", report="r.html")
    page = opened("r.html")
    assert "The warp" in texts(page, "h2") and "Sigma, one" in " ".join(texts(page, "figcaption"))


def test_a_search_shows_its_matches(opened):
    turned = Rotation.random(random_state=1).apply(terrain(2, rugged) - UTM)
    assert reg.align(FIXED, turned, method="fpfh", report="r.html").accepted
    assert "The matches" in texts(opened("r.html"), "h2")


def test_many_scans_show_their_graph_and_gaps(opened, pdal_exe):
    Path("few.xyz").write_text("1 2 3\n4 5 6\n")
    assert main(["multiscan", "fixed.laz", HOSTILE, "few.xyz", "--report", "some.html"]) == 3
    assert texts(opened("some.html"), "h1") == ["Rejected: 2 of 3 scans placed"]
    assert (
        main(["multiscan", "fixed.laz", HOSTILE, "--merged", "all.laz", "--report", "r.html"]) == 0
    )
    page = opened("r.html")
    assert texts(page, "h2")[-7:] == [*SHARED, "Which scans overlap", "Coverage and gaps", *LAST]
    assert {"Pairs", "Poses", "Matrices"} < set(texts(page, "h2"))
    assert_names_stay_text(page)
    ours, pdals = run_again(page, pdal_exe, "all.laz")
    np.testing.assert_allclose(pdals.xyz, ours.xyz, rtol=0, atol=0.005)


def test_change_shows_its_volumes(opened, pdal_exe):
    reg.write(reg.Cloud(TRUTH, crs=32632), HOSTILE)
    name, circle = "</td><script>alert(1)</script>", shapely.Point(UTM[:2] + [20, 40]).buffer(12)
    feature = {
        "type": "Feature",
        "properties": {"name": name},
        "geometry": circle.__geo_interface__,
    }
    Path("slide.geojson").write_text(json.dumps(feature))
    options = ["--polygons", "slide.geojson", "--registration", "0.005", "--report", "r.html"]
    assert main(["change", "fixed.laz", HOSTILE, "-o", "out.laz", *options]) == 0
    page = opened("r.html")
    assert float(texts(page, "h1")[0].split()[2]) == pytest.approx(0.6 * 81 * np.pi, rel=0.05)
    assert name in texts(page, "td")
    # The legend is that of the colours in view.
    assert re.fullmatch(r"0\.\d+ m or more lost.*or more gained", "".join(texts(page, ".keys")))
    page.find_element("xpath", "//button[.='Before']").click()
    assert "".join(texts(page, ".keys")) == "fixed.laz"
    assert_names_stay_text(page)
    ours, pdals = run_again(page, pdal_exe, "out.laz")
    for dimension in ("Distance", "LevelOfDetection", "Significant"):
        np.testing.assert_allclose(
            pdals.attributes[dimension], ours.attributes[dimension], atol=1e-5
        )


def test_streamed_surveys_get_their_pages(opened, monkeypatch):
    monkeypatch.setattr(sampling, "EXCERPT_POINTS", 4000)
    reg.align("fixed.laz", HOSTILE, "out.laz", report="align.html")
    assert set(SHARED) < set(texts(opened("align.html"), "h2"))
    assert reg.change("fixed.laz", "out.laz", report="change.html").data is None
    assert texts(opened("change.html"), "h1")[0].startswith("Change found")


def test_a_stage_writes_a_page(opened, pdal_exe):

    stage = pdal_filters.stage_json("icp", fixed="fixed.laz", report=["r.json", "r.html"])
    Path("job.json").write_text(json.dumps([HOSTILE, stage, {"type": "writers.null"}]))
    subprocess.run([pdal_exe, "pipeline", "job.json"], check=True)
    assert texts(opened("r.html"), "h1") == ["Accepted"]


@pytest.mark.parametrize(
    ("job", "headline", "pictures"),
    [
        (reg.align, "Accepted", 1),
        (reg.change, "Change found", 1),
        (lambda *files: reg.multiscan(files), "Accepted: 2 of 2", 0),
    ],
    ids=["align", "change", "multiscan"],
)
def test_a_result_shows_itself_in_a_notebook(opened, job, headline, pictures):
    card = job("fixed.laz", HOSTILE)._repr_html_()
    Path("cell.html").write_text(f"<!DOCTYPE html><meta charset=utf-8><p id=own>Text</p>{card}")
    page = opened("cell.html")
    assert texts(page, "h1")[0].startswith(headline)
    assert len(page.find_elements("tag name", "img")) == pictures
    assert_names_stay_text(page)
    assert page.find_element("id", "own").value_of_css_property("font-size") == "16px"
