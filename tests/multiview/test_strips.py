"""Flight strips: finding, measuring and adjusting them, on simulated flights and real ones."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

import registration as reg
from registration.cli.main import main
from registration.core.control import ControlPoints
from registration.core.motion import motion_matrix, move_points, rms_distance
from registration.jobs.synthetic_flight import parallel_lines, simulate_flight, write_sbet
from registration.multiview.strips import flight as flights
from registration.transforms.strip_correction import spline_basis

FLIGHT = simulate_flight(points=9000, length=90)
CLOUD = FLIGHT.cloud
STRIP = np.unique(CLOUD.attributes["PointSourceId"], return_inverse=True)[1]
SHIFTS = np.array([[0.2, -0.1, 0.15], [-0.25, 0.2, 0.0], [0.05, -0.1, -0.15]])
SHIFTED = replace(CLOUD, xyz=CLOUD.xyz + SHIFTS[STRIP])


def without(cloud, *names):
    return replace(cloud, attributes={k: v for k, v in cloud.attributes.items() if k not in names})


def error_after(result, cloud):
    assert result.accepted
    return rms_distance(result.transform.apply(cloud).xyz, CLOUD.xyz)


def test_a_measurement_gives_each_pair_s_offset():
    result = reg.strips(SHIFTED)
    assert (result.split_by, result.model, result.transform) == ("PointSourceId", None, None)
    assert [pair.strips for pair in result.pairs] == [(0, 1), (1, 2)]
    for pair, offset in zip(result.pairs, np.diff(SHIFTS, axis=0), strict=True):
        assert pair.shift_before == pytest.approx(offset, abs=0.02)
        assert pair.before.signed_median == pytest.approx(offset[2], abs=0.03)


@pytest.mark.parametrize("by", ["PointSourceId", "GpsTime", "file"])
def test_files_are_adjusted_in_place_and_apply_does_the_same(tmp_path, monkeypatch, by):
    monkeypatch.chdir(tmp_path)
    cloud = without(
        SHIFTED, *["PointSourceId", "GpsTime"][: ["PointSourceId", "GpsTime", "file"].index(by)]
    )
    tiles = STRIP if by == "file" else CLOUD.xyz[:, 0] > np.median(CLOUD.xyz[:, 0])
    names = [f"{tile:d}.laz" for tile in np.unique(tiles)]
    for tile, name in enumerate(names):
        reg.write(cloud.subset(tiles == tile), name)
    assert main(["strips", *names, "-o", "out", "--model", "shift", "--report", "r.json"]) == 0
    assert json.loads((tmp_path / "r.json").read_text())["split_by"] == by
    for tile, name in enumerate(names):
        given, written = laspy.read(name), laspy.read(f"out/{name}")
        assert rms_distance(written.xyz, CLOUD.xyz[tiles == tile]) < 0.02
        for dimension in list(given.point_format.dimension_names)[3:]:
            assert np.array_equal(given[dimension], written[dimension])
    assert reg.apply("out/corrections.npz", name).xyz == pytest.approx(written.xyz, abs=6e-4)


def turned():
    xyz = CLOUD.xyz.copy()
    for strip, angle in enumerate([0.002, -0.004, 0.002]):
        rows = strip == STRIP
        xyz[rows] = move_points(
            motion_matrix(np.array([0, 0, 0, 0, angle, 0, 0]), xyz[rows].mean(axis=0)), xyz[rows]
        )
    return replace(CLOUD, xyz=xyz)


def bent():
    times = CLOUD.attributes["GpsTime"]
    wave = np.cos(2 * np.pi * (times - times[STRIP == 1].min()) / np.ptp(times[STRIP == 1]))
    return replace(CLOUD, xyz=CLOUD.xyz + np.outer(wave * (STRIP == 1), [0, 0.1, 0.2]))


@pytest.mark.parametrize(
    ("model", "cloud"),
    [
        ("none", CLOUD),
        ("height", replace(CLOUD, xyz=CLOUD.xyz + SHIFTS[STRIP] * [0, 0, 1])),
        ("shift", SHIFTED),
        ("rigid", turned()),
        ("drift", bent()),
    ],
)
def test_auto_picks_the_model_of_the_error(model, cloud):
    result = reg.strips(cloud, model="auto")
    assert result.model == model
    assert all(pair.after.rmse < 0.04 for pair in result.pairs)
    assert model == "drift" or error_after(result, cloud) <= 0.02 * (model != "none")


def test_strips_that_agree_stay_while_the_odd_one_moves():
    cloud = replace(CLOUD, xyz=CLOUD.xyz + np.outer(STRIP == 2, [0.2, 0.1, 0.3]))
    result = reg.strips(cloud, model="shift")
    assert [one.held for one in result.strips] == [True, True, False]
    assert np.array_equal(result.transform.apply(cloud).xyz[STRIP < 2], cloud.xyz[STRIP < 2])
    assert error_after(result, cloud) < 0.01


def test_an_end_that_overlaps_nothing_does_not_bend_and_the_drift_can_be_undone(tmp_path):
    x = CLOUD.xyz[:, 0] - CLOUD.xyz[:, 0].min()
    cloud = bent().subset(kept := (STRIP == 1) | (x < 50))
    reg.strips(cloud, model="drift", save=tmp_path / "saved.json")
    transform = reg.load_transform(tmp_path / "saved.json")
    adjusted, end = transform.apply(cloud), (x > 65)[kept]
    design, moves = (
        np.c_[cloud.xyz[end] - cloud.xyz[0], np.ones(end.sum())],
        (adjusted.xyz - cloud.xyz)[end],
    )
    assert design @ np.linalg.lstsq(design, moves)[0] == pytest.approx(moves, abs=1e-6)
    assert transform.inverse().apply(adjusted).xyz == pytest.approx(cloud.xyz, abs=1e-6)


def test_a_conical_scanner_s_strip_may_bend_by_place(tmp_path):
    looks = np.random.default_rng(0).integers(0, 2, len(CLOUD)) * 8.0
    cloud = bent().with_attributes({"GpsTime": CLOUD.attributes["GpsTime"] + looks})
    result = reg.strips(cloud, model="drift", save=tmp_path / "saved.npz")
    assert all(pair.after.rmse < 0.04 < pair.before.rmse for pair in result.pairs)
    assert np.array_equal(
        reg.apply(tmp_path / "saved.npz", cloud).xyz, result.transform.apply(cloud).xyz
    )


def test_flat_ground_is_not_moved_in_plan():
    flat = simulate_flight(points=4000, length=60, relief=0).cloud
    strip = np.unique(flat.attributes["PointSourceId"], return_inverse=True)[1]
    result = reg.strips(replace(flat, xyz=flat.xyz + SHIFTS[strip]), model="shift")
    assert result.accepted and np.isnan(result.pairs[0].shift_before[:2]).all()
    assert [one.shift for one in result.strips] == pytest.approx(-SHIFTS * [0, 0, 1], abs=0.003)


def test_patches_of_a_large_survey_give_the_same_fit(monkeypatch):
    monkeypatch.setattr(flights, "KEPT_POINTS", len(CLOUD) // 2)
    assert error_after(reg.strips(SHIFTED, model="shift"), SHIFTED) < 0.02


def test_control_moves_the_whole_block():
    ground = np.flatnonzero(CLOUD.attributes["Classification"] == 2)
    control = ControlPoints(CLOUD.xyz[ground[::1500]])
    cloud = replace(SHIFTED, xyz=SHIFTED.xyz + [0, 0, 2])
    result = reg.strips(cloud, model="shift", control=control)
    assert error_after(result, cloud) < 0.02 and result.control_shift[2] == pytest.approx(
        -2, abs=0.02
    )


def test_a_strip_from_another_place_is_rejected_and_nothing_is_written(tmp_path):
    xyz = CLOUD.xyz.copy()
    xyz[STRIP == 2, 2] = xyz[STRIP == 2, 2].mean() + 2 * np.sin(xyz[STRIP == 2, 0] / 3) * np.sin(
        xyz[STRIP == 2, 1] / 4
    )
    reg.write(replace(CLOUD, xyz=xyz), tmp_path / "a.laz")
    result = reg.strips(tmp_path / "a.laz", tmp_path / "out", model="shift")
    assert result.codes == ("not-placed",) and not (tmp_path / "out").exists()
    assert [pair.kept for pair in result.pairs] == [True, False]


def fitted_boresight(tmp_path, **settings):
    flight = simulate_flight(points=9000, length=90, boresight=(0.4, -0.3, 0.5), **settings)
    write_sbet(flight.trajectory, flight.cloud.crs, tmp_path / "flight.sbet")
    result = reg.strips(flight.cloud, trajectory=tmp_path / "flight.sbet", save=tmp_path / "b.npz")
    return flight, result, [result.boresight[name] for name in ("roll", "pitch", "yaw")]


def test_the_boresight_is_found_from_an_sbet(tmp_path):
    flight, _, angles = fitted_boresight(tmp_path)
    assert angles == pytest.approx([0.4, -0.3, 0.5], abs=0.02)
    assert rms_distance(reg.apply(tmp_path / "b.npz", flight.cloud).xyz, flight.truth) < 0.015


def test_lines_flown_one_way_cannot_show_the_pitch(tmp_path):
    lines = parallel_lines(3, 90)
    lines[1] = lines[1, ::-1].copy()
    _, result, angles = fitted_boresight(tmp_path, lines=lines)
    assert angles[1] == 0 and result.boresight["sigma"]["pitch"] == np.inf
    assert any("cannot show the pitch" in note for note in result.notes)


def test_the_truck_s_passes_meet(data):
    paths = sorted(data.glob("survey-pairs/uav-boresight/Truck*.laz"))
    result = reg.strips(paths, model="boresight")
    first, second = (result.transform.apply(reg.read(path)).xyz for path in paths)
    assert result.accepted and np.median(KDTree(first).query(second)[0]) < 0.042
    assert result.boresight["roll"] == pytest.approx(-1.528, abs=0.03)


@pytest.mark.parametrize(
    ("cloud", "flags", "words"),
    [
        (CLOUD.subset(STRIP == 0), [], "only one strip"),
        (CLOUD.subset(STRIP != 1), [], "do not overlap"),
        (without(CLOUD, "GpsTime"), ["--model", "drift"], "no GPS times"),
        (CLOUD, ["--model", "boresight"], "needs --trajectory"),
        (CLOUD, ["--trajectory", "late.sbet"], "late.sbet"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(tmp_path, monkeypatch, capsys, cloud, flags, words):
    monkeypatch.chdir(tmp_path)
    reg.write(cloud, "a.laz")
    write_sbet(
        replace(FLIGHT.trajectory, times=FLIGHT.trajectory.times + 9000), CLOUD.crs, "late.sbet"
    )
    assert main(["strips", "a.laz", "-o", "out", *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not (tmp_path / "out").exists()


def test_a_measurement_writes_its_page_and_its_image(tmp_path):
    reg.strips(SHIFTED, report=tmp_path / "r.html")
    assert len(reg.read(tmp_path / "r-separation.tif", image=True).bands) >= 3
    assert "PointSourceId" in (tmp_path / "r.html").read_text()


@given(st.integers(4, 20), st.integers(0, 1000))
def test_the_splines_are_scipy_s(count, seed):
    rng = np.random.default_rng(seed)
    times, coefficients = rng.uniform(5, 25, 30), rng.normal(size=count)
    first, values = spline_basis(times, np.array([10.0, 20.0]), count)
    expected = BSpline(10 + np.arange(-3, count + 1) * 10 / (count - 3), coefficients, 3)
    found = sum(value * coefficients[first + k] for k, value in enumerate(values))
    assert found == pytest.approx(expected(np.clip(times, 10, 20)))
