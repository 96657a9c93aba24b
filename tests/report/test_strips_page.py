import base64
import json
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from programs import program
from pyproj import Transformer

from registration.jobs.synthetic_flight import simulate_flight
from registration.multiview.strips import separation
from registration.multiview.strips.flight import Flight, Tiles
from registration.multiview.strips.result import PairResult, StripResult, StripsResult
from registration.quality.accuracy import Accuracy, PointResidual
from registration.quality.result import Residuals, Sigma
from registration.report import html, strips_page
from registration.report.drawing import MapPlane
from registration.report.summary import strips_summary
from registration.transforms.boresight import Boresight

FLOWN = simulate_flight(points=8000, boresight=(0.3, 0.1, 0))
CLOUD = replace(FLOWN.cloud, name="/long/path/flight.laz")
NO_PLAN = np.array([np.nan, np.nan, 0.1])


def heights(median, nmad):
    return Residuals(abs(median), nmad, 2 * nmad, median, 1500, "vertical", np.hypot(median, nmad))


def measured(count=3):
    centres = CLOUD.xyz[4000::8000]
    strips = [StripResult(f"{k + 1}", 8000, centres[k % 3], 2) for k in range(count)]
    pairs = [
        PairResult((k, k + 1), heights(-0.12 * (k + 1), 0.05), np.array([0.3, 0.4, 0.1]))
        for k in range(count - 1)
    ]
    return StripsResult("PointSourceId", tuple(strips), tuple(pairs), "EPSG:32632", "metre")


def adjusted():
    given, sigma = measured(), Sigma(np.array([0.01, 0.01, 0.001]), np.full(3, 0.001), 0)
    motion = {"shift": np.array([0.1, -0.2, 0.05]), "rotation": np.array([0.3, 0, 0])}
    points = [PointResidual(f"P{k}", xyz, 0.02, True) for k, xyz in enumerate(CLOUD.xyz[99::3100])]
    return replace(
        given,
        strips=(
            *(replace(one, **motion, sigma=sigma, drift=0.031) for one in given.strips[:2]),
            replace(given.strips[2], name="<i>$\\frac$", held=True),
        ),
        pairs=tuple(
            replace(k, after=heights(0.001, 0.02), shift_after=NO_PLAN) for k in given.pairs
        ),
        model="boresight",
        scores={"none": 0.13, "boresight": 0.0212},
        boresight={"roll": 0.3, "pitch": 0.1, "yaw": 0.0}
        | {"sigma": {"roll": 0.001, "pitch": 0.01, "yaw": np.inf}},
        control=Accuracy.at(points, "/long/path/control.csv"),
        control_shift=np.array([0, 0, -0.25]),
        notes=("The yaw was held.",),
    )


def text_of(lines):
    return re.sub(" +", " ", "\n".join(lines))


def test_the_summary_of_an_adjustment():
    text = text_of(strips_summary(adjusted()))
    assert text.startswith(
        "Accepted: 3 strips, told apart by PointSourceId, in 2 overlapping pairs"
    )
    assert "roll +0.3000 ± 0.0020 pitch +0.100 ± 0.020 yaw held" in text
    assert "1 / 2 before -0.120 0.050 0.130 0.500\n after +0.001 0.020 0.020 -\n" in text
    assert "z -0.250 m" in text and "RMSE at the control: 0.020 m" in text
    assert text.endswith("Note: The yaw was held.")


def test_the_summary_of_many_pairs_has_the_worst_dozen():
    text = text_of(strips_summary(measured(20)))
    assert text.startswith("Measured: 20 strips") and "model" not in text and "before" not in text
    assert re.findall(r"(\d+) / ", text) == [str(k) for k in range(19, 7, -1)]
    assert "and 7 more" in text


def test_a_rejection_gives_its_reason_and_the_doubted_pair():
    first, second = (result := adjusted()).pairs
    pairs = first, replace(second, kept=False, reason="a step remains", after=None)
    result = replace(result, pairs=pairs, reasons=("Two strips still differ.",))
    text, card = text_of(strips_summary(result)), result._repr_html_()
    assert text.startswith("Rejected") and "still differ" in text and "doubted" in text
    assert "do not use" in card and "still differ" in card and "doubted: a step remains" in card
    assert "<i>" not in card


def test_the_page_prints_what_a_client_needs(opened):
    flight = Flight.read(Tiles.of([CLOUD]), None, None, False)
    fix = Boresight(flight.frame, np.radians([0.3, 0.1, 0]), FLOWN.trajectory)
    images = {
        when: separation.swath_separation(flight, transform)
        for when, transform in (("Before", None), ("After", fix))
    }
    options = {"model": "boresight", "trajectory": "a b.sbet", "crs": None}
    text = html.page(adjusted(), flight, images, ([CLOUD.name], "out"), options)
    Path("r.html").write_text(text, "utf-8")
    page = opened("r.html")
    assert page.find_element("id", "command").text == (
        'pdalreg strips /long/path/flight.laz -o out --model boresight --trajectory "a b.sbet"'
    )
    assert json.loads(page.find_element("id", "pipeline").text)[1]["module"] == "pdalreg_strips"

    Path("r.pdf").write_bytes(base64.b64decode(page.print_page()))
    printed = subprocess.check_output([program("pdftotext"), "-layout", "r.pdf", "-"], text=True)
    text = text_of([printed])
    for needed in (
        "Strip adjustment of flight.laz",
        "UTM zone 32N",
        "24,000",
        "1 2 Before 1,500 -0.120 0.050 0.130 0.500",
        "+0.100 ± 0.020 -0.200 ± 0.020 +0.0500 ± 0.0020 0.031",
        "boresight 0.0212 chosen",
        "left as it was",
        "<i>$\\frac$",
        "P7",
    ):
        assert needed in text
    before, after = map(float, re.search(r"up to 0.08 m (\S+)% (\S+)%", text).groups())
    assert before < 70 < 98 < after and "/long/path" not in text


@pytest.mark.parametrize("crs", ["EPSG:32632", "EPSG:4326", "EPSG:4978"])
def test_the_map_has_north_up_in_any_crs(crs, monkeypatch):
    monkeypatch.setattr(strips_page, "MOST_PIXELS", 100)
    xyz = FLOWN.truth + np.outer(CLOUD.attributes["PointSourceId"] == 3, [0, 0, 0.5])
    moved = Transformer.from_crs(CLOUD.crs.to_3d(), crs, always_xy=True).transform(*xyz.T)
    cloud = replace(CLOUD, xyz=np.column_stack(moved), crs=crs)
    flight = Flight.read(Tiles.of([cloud]), None, None, False)
    plane = MapPlane(flight.frame, np.eye(3), np.array([[-90, -90], [90, 90.0]]))
    pixels = strips_page._pixels(plane, separation.swath_separation(flight))[..., :3]
    for colour, row in ((separation.GREEN, 38), (separation.RED, 61)):
        assert np.nonzero((pixels == colour).all(axis=2))[0].mean() == pytest.approx(row, abs=3)


def test_strips_by_file_are_numbered_for_the_pipeline():
    result = replace(measured(), split_by="file")
    rerun = strips_page._rerun(result, ["a.laz", "-b.laz"], None, {}, CLOUD.xyz)
    assert rerun.arguments[:2] == ["strips", "a.laz"] and len(rerun.arguments) == 3
    assert rerun.stages[5]["assignment"] == "PointSourceId[:]=2"
    assert rerun.stages[-2]["pdalargs"] == {"split_by": "PointSourceId"}
    assert rerun.stages[-1] == {"type": "writers.null"}
