"""`check`, and `align --check`."""

import json

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator

import registration as reg
from registration.cli.main import main
from registration.core.control import ControlPoints
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.nearby import points_near
from registration.jobs import synthetic


@pytest.fixture(scope="module")
def valley():
    return synthetic.survey(seed=1, count=30_000)


@pytest.fixture
def files(tmp_path, monkeypatch, valley):
    monkeypatch.chdir(tmp_path)
    reg.write(valley, "survey.laz")
    reg.write(synthetic.georeferencing_error().apply(valley), "moved.laz")
    (tmp_path / "control.csv").write_text(synthetic.surveyed_points(3, 25, "G"))
    (tmp_path / "check.csv").write_text(synthetic.surveyed_points(4, 35, "C"))
    return tmp_path


def on_tin(valley, dz, **attributes):
    ground = valley.xyz[valley.attributes["Classification"] == 2] - synthetic.CORNER
    xy = np.random.default_rng(1).uniform([5, 45], [115, 78], (len(dz), 2))
    z = LinearNDInterpolator(ground[:, :2], ground[:, 2])(xy) - dz
    return ControlPoints(np.c_[xy, z] + synthetic.CORNER, attributes, name="checkpoints")


def test_the_statistics_are_those_of_the_ground_s_tin(valley):
    dz = np.random.default_rng(0).normal(0.03, 0.05, 40)
    result = reg.check(valley, on_tin(valley, dz, Sigma=np.full(40, 0.02)))
    found, rmse = result.accuracy, np.sqrt(np.mean(dz**2))
    assert [one.dz for one in found.points] == pytest.approx(dz, abs=1e-6)
    assert (
        found.count,
        found.mean_z,
        found.std_z,
        found.rmse_z,
        found.p95_z,
        found.rmse_v,
    ) == pytest.approx(
        (40, dz.mean(), dz.std(ddof=1), rmse, np.percentile(abs(dz), 95), np.hypot(rmse, 0.02))
    )
    assert found.open is None and not any("needs 30" in note for note in result.notes)


def test_the_limit_is_for_open_ground_and_a_blunder_counts(valley):
    vegetated = np.arange(20) >= 15
    dz = np.where(vegetated, 0.3, 0.04) + np.linspace(-0.01, 0.01, 20)
    cover = {"LandCover": np.where(vegetated, "forest", "road"), "Vegetated": vegetated}
    result = reg.check(valley, on_tin(valley, dz, **cover), limit=0.05)
    assert result.accepted and (result.accuracy.open.count, result.accuracy.vegetated.count) == (
        15,
        5,
    )
    assert sum("needs 30" in note for note in result.notes) == 2
    dz[3] = 1
    result = reg.check(valley, on_tin(valley, dz, **cover), limit=0.05)
    assert result.codes == ("over-limit",)
    assert [k for k, one in enumerate(result.accuracy.points) if one.blunder and one.used] == [3]


@pytest.mark.parametrize(("survey", "status"), [("survey.laz", 0), ("moved.laz", 3)])
def test_the_command_s_status_follows_the_limit(files, survey, status):
    assert (
        main(
            [
                "check",
                survey,
                "check.csv",
                "--limit",
                "0.1",
                "--report",
                "r.json",
                "--report",
                "r.csv",
            ]
        )
        == status
    )
    found = json.loads((files / "r.json").read_text())["accuracy"]
    assert found["points"][0]["name"] == "C1" and found["count"] == 35
    assert len((files / "r.csv").read_text().splitlines()) == 36


@pytest.mark.parametrize("fixed", ["control.csv", "survey.laz"])
def test_an_alignment_is_checked_as_its_output_would_be(files, fixed):
    result = reg.align(fixed, "moved.laz", "out.laz", check="check.csv", report="r.html")
    written = reg.check("out.laz", "check.csv").accuracy
    assert result.accuracy.rmse_z < 0.03
    assert [p.dz for p in result.accuracy.points] == pytest.approx(
        [p.dz for p in written.points], abs=0.003
    )


def test_a_control_point_is_no_checkpoint(files, capsys):
    copied = (files / "control.csv").read_text().splitlines()[2].replace("G2", "renamed")
    (files / "check.csv").write_text((files / "check.csv").read_text() + copied)
    assert main(["align", "control.csv", "moved.laz", "-o", "out.laz", "--check", "check.csv"]) == 1
    assert "renamed" in capsys.readouterr().err and not (files / "out.laz").exists()


def test_the_points_near_some_places_are_the_nearest(files, valley):
    places, source = valley.xyz[:5], CloudSource.of(["survey.laz"], "survey")
    distance = np.linalg.norm(valley.xyz[:, None, :2] - places[:, :2], axis=2).min(axis=1)
    for survey in (valley, source):
        near = points_near(survey, places, 500)
        assert 300 < len(near) <= 500
        assert near.xyz == pytest.approx(valley.xyz[distance <= np.sort(distance)[len(near) - 1]])
