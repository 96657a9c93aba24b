"""Fits to control points, altimetry and targets, against known answers."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import registration as reg
from registration.cli.main import main
from registration.core.control import ControlPoints
from registration.core.motion import motion_matrix, translation
from registration.core.robust import Z95
from registration.io.chunked import rasters, sampling
from registration.io.control import read_control
from registration.jobs import synthetic

WOODED = "ign-strips/test_data_77055_627760_LA93_IGN69.laz"
MIDDLE = synthetic.CORNER + [60, 60, 0]


@pytest.fixture(scope="module")
def valley():
    return synthetic.survey(seed=1, count=30_000)


def ground_points(cloud, count, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    ground = cloud.xyz[cloud.attributes["Classification"] == 2]
    return rng.choice(ground, count, replace=False) + rng.normal(0, noise, (count, 1)) * [0, 0, 1]


def named(xyz, **attributes):
    names = np.array([f"P{k}" for k in range(len(xyz))])
    return ControlPoints(xyz, {"Name": names, **attributes}, name="control")


def as_csv(path, xyz, header="name,x,y,z"):
    rows = [f"P{k}," + ",".join(f"{value:.4f}" for value in row) for k, row in enumerate(xyz)]
    path.write_text("\n".join([header, *rows]))
    return str(path)


def unused(result):
    return {one.name: one.reason for one in result.control.points if not one.used}


@pytest.mark.parametrize("is_classified", [True, False])
def test_a_wooded_tile_gets_its_height_and_the_blunder_is_named(data, is_classified):
    tile = reg.read(data / WOODED)
    xyz = ground_points(tile, 20) + [0, 0, 0.25]
    xyz[7, 2] += 10
    result = reg.align(named(xyz), tile if is_classified else replace(tile, attributes={}))
    assert result.accepted
    assert result.shift == pytest.approx([0, 0, 0.25], abs=0.03)
    assert not result.shift[:2].any() and not result.rotation.any() and len(result.held) == 5
    assert unused(result)["P7"] == "a blunder" and any("P7" in note for note in result.notes)


def test_the_interval_holds_the_truth_as_often_as_it_says():
    dem, hits = synthetic.dem(seed=1), []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        xyz = rng.choice(dem.xyz, 6) + np.outer(rng.normal(0.25, 0.05, 6), [0, 0, 1])
        result = reg.VerticalShift().fit(named(xyz), dem)
        hits.append(abs(result.shift[2] - 0.25) < Z95 * result.sigma.shift[2])
    assert 0.88 <= np.mean(hits) < 1


@pytest.mark.parametrize(
    ("parameters", "held"),
    [
        ([0, 0, 0.3, 0, 0, 0], 5),
        ([0.9, -0.6, 0.3, 0, 0, 0], 3),
        ([0, 0, 0.3, 0.003, -0.002, 0], 3),
        ([0.9, -0.6, 0.3, 0.002, 0.002, 0.01], 0),
    ],
)
def test_only_what_is_wrong_is_fitted(valley, parameters, held):
    error = reg.Affine(motion_matrix(np.append(parameters, 0), MIDDLE))
    result = reg.align(named(ground_points(synthetic.survey(2, 5000), 40)), error.apply(valley))
    assert result.accepted and len(result.held) == held
    back = result.transform.apply(error.apply(valley.xyz))
    assert (np.abs(back - valley.xyz).mean(axis=0) < [0.1, 0.1, 0.02]).all()


def test_points_along_a_road_give_no_tilt_across_it():
    dem = synthetic.dem(seed=1)
    xy = np.column_stack([np.linspace(5, 115, 25), np.full(25, 60.0)]) + MIDDLE[:2] - 60
    z = (
        dem.heights_at(xy)
        + 0.004 * (xy[:, 0] - MIDDLE[0])
        + np.random.default_rng(0).normal(0, 0.01, 25)
    )
    result = reg.align(named(np.c_[xy, z]), dem)
    assert result.accepted and "a rotation about x" in [one.description for one in result.held]
    assert np.radians(result.rotation) == pytest.approx([0, -0.004, 0], abs=3e-4)


def test_a_shift_that_is_asked_of_flat_ground_is_rejected():
    rng = np.random.default_rng(0)
    field = reg.Cloud(
        rng.uniform(0, 50, (20_000, 3)) * [1, 1, 0] + rng.normal(0, 0.02, (20_000, 3))
    )
    control = named(rng.uniform(5, 45, (25, 3)) * [1, 1, 0] + rng.normal(0.2, 0.02, (25, 3)))
    assert reg.align(control, field, dof="translation").codes == ("unconstrained",)
    assert reg.align(control, field).shift == pytest.approx([0, 0, 0.2], abs=0.015)


def test_unusable_points_are_listed_with_their_reasons():
    heights = np.random.default_rng(0).normal(0, 0.01, (60, 60))
    heights[:, 40:] += 8
    heights[20:30, 20:30] = np.nan
    dem = reg.Raster.from_array(heights, (1, 0, 0, 0, -1, 60), 32632)
    xyz = [
        [5, 5, 0],
        [9, 50, 0],
        [30, 9, 0],
        [15, 15, 0],
        [25, 35, 0],
        [40, 30, 4],
        [99, 30, 8],
        [9, 9, np.nan],
        [50, 50, 8],
    ]
    result = reg.align(
        named(np.array(xyz, float)), dem, unstable="POLYGON((45 45, 55 45, 55 55, 45 55, 45 45))"
    )
    assert result.accepted and unused(result) == {
        "P4": "over a gap in the ground",
        "P5": "on a steep face",
        "P6": "outside the survey",
        "P7": "has no height",
        "P8": "masked",
    }


def test_sigmas_weigh_the_points():
    dem = synthetic.dem(seed=1)
    xyz = dem.xyz[[700, 3000, 5000, 9000, 12_000, 13_000]] + np.outer(
        [0, 0, 0, 0.3, 0.4, 0.5], [0, 0, 1]
    )
    result = reg.align(named(xyz, Sigma=np.repeat([0.01, 0.5], 3)), dem)
    assert abs(result.shift[2]) < 0.02 and result.control.count == 6


@pytest.mark.parametrize(
    ("count", "shuffled", "code"), [(20, True, "control-mismatch"), (2, False, "too-few-points")]
)
def test_control_that_proves_nothing_is_rejected(valley, count, shuffled, code):
    xyz = ground_points(valley, count)
    xyz[:, 2] = np.roll(xyz[:, 2], int(shuffled))
    assert reg.align(named(xyz), valley).codes == (code,)


def test_two_datums_in_one_list_are_rejected(valley):
    xyz = ground_points(valley, 21)
    xyz[:10, 2] += 47
    assert reg.align(named(xyz), valley).codes == ("two-bodies",)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda xyz: xyz[:, [1, 0, 2]], "x and y swapped"),
        (lambda xyz: xyz / 0.3048, "taken as feet"),
        (lambda xyz: xyz / [1, 1, 0.3048], "heights were in feet"),
        (lambda xyz: xyz + [5000, 0, 0], "another CRS"),
        (lambda xyz: xyz / [5e4, 1e5, 1], "look like degrees"),
    ],
)
@pytest.mark.parametrize("verb", ["align", "check"])
def test_a_mistake_gets_one_line_and_no_output(tmp_path, capsys, verb, spoil, words):
    reg.write(dem := synthetic.dem(seed=1), survey := str(tmp_path / "dem.tif"))
    points, output = (
        as_csv(tmp_path / "points.csv", spoil(dem.xyz[300::701])),
        tmp_path / "out.json",
    )
    arguments = [points, survey, "--save"] if verb == "align" else [survey, points, "--report"]
    assert main([verb, *arguments, str(output)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and not output.exists()


@pytest.mark.parametrize("name", ["survey.laz", "survey.tif"])
def test_a_survey_on_disk_gives_the_same_fit(tmp_path, monkeypatch, valley, name):
    reg.write(valley if name.endswith("laz") else synthetic.dem(seed=1), survey := tmp_path / name)
    control = as_csv(tmp_path / "control.csv", ground_points(valley, 12) + [0, 0, 2])
    whole = reg.align(control, survey)
    monkeypatch.setattr(sampling, "EXCERPT_POINTS", 1000)
    monkeypatch.setattr(rasters, "LARGE_CELLS", 1000)
    parts = reg.align(control, survey, output := tmp_path / f"out-{name}")
    assert parts.shift == pytest.approx(whole.shift)
    assert whole.shift == pytest.approx([0, 0, 2], abs=0.03)
    assert np.median(reg.read(output).xyz - reg.read(survey).xyz, axis=0) == pytest.approx(
        whole.shift, abs=1e-3
    )


def test_control_in_degrees_leaves_the_survey_in_its_crs(valley):
    from pyproj import Transformer

    xyz = ground_points(valley, 10) + [0, 0, 1]
    xyz[:, :2] = np.transpose(
        Transformer.from_crs(32632, 4326, always_xy=True).transform(*xyz[:, :2].T)
    )
    result = reg.align(xyz, valley, fixed_crs=4326)
    assert result.crs == "EPSG:32632" and result.shift == pytest.approx([0, 0, 1], abs=0.03)


def test_a_rough_pose_is_kept(valley):
    far = reg.Affine(translation([900, 0, 5])).apply(valley)
    result = reg.align(named(ground_points(valley, 10)), far, init=translation([-900, 0, 0]))
    assert result.shift == pytest.approx([-900, 0, -5], abs=0.03)


@pytest.mark.parametrize(
    "name", ["ATL06_20210514072719_07711105_005_01.h5", "aoiPointsJanMayen.gpkg"]
)
def test_a_displaced_dem_comes_back_to_icesat2(data, name):
    folder, displacement = data / "survey-pairs/jan-mayen-icesat2", np.array([30, -40, 10])
    dem, points = reg.read(folder / "GlacierDEMJanMayen.tif"), read_control(folder / name)
    given, moved = (
        reg.align(points, one) for one in (dem, reg.Affine(translation(displacement)).apply(dem))
    )
    assert given.accepted and moved.accepted
    assert np.linalg.norm(given.shift - moved.shift - displacement) < 25.2 / 5


def scan_of(surveyed, seed, scale=1.0, noise=0.002):
    rng = np.random.default_rng(seed)
    local = Rotation.from_rotvec(rng.normal(0, 0.7, 3)).apply(surveyed - surveyed.mean(axis=0))
    return (local + rng.normal(0, 1, local.shape) * np.reshape(noise, (-1, 1))) / scale


def targets(count, seed=0):
    return MIDDLE + np.random.default_rng(seed).uniform(-20, 20, (count, 3)) * [1, 1, 0.3]


@given(st.integers(0, 10**6), st.integers(4, 12))
def test_weighted_targets_agree_with_scipy(seed, count):
    surveyed, sigmas = targets(count, seed), np.random.default_rng(seed).uniform(0.002, 0.02, count)
    measured, weights = scan_of(surveyed, seed, noise=sigmas), sigmas**-2
    result = reg.Auto().fit(named(surveyed, Sigma=sigmas), named(measured))
    own, other = (xyz - np.average(xyz, axis=0, weights=weights) for xyz in (surveyed, measured))
    expected = Rotation.align_vectors(own, other, weights)[0].apply(other) - own
    found = [(one.dx, one.dy, one.dz) for one in result.control.points]
    assert result.accepted and found == pytest.approx(expected, abs=1e-6)


def test_targets_are_matched_by_name_and_a_blunder_does_not_pull(tmp_path):
    surveyed = targets(6)
    measured = scan_of(surveyed, 1, scale=1.02)
    reg.write(reg.Cloud(np.repeat(measured, 20, axis=0)), scan := tmp_path / "scan.ply")
    measured[2, 0] += 0.3
    lines = (tmp_path / as_csv(tmp_path / "measured.csv", measured)).read_text().splitlines()
    (tmp_path / "measured.csv").write_text("\n".join([lines[0], *lines[:0:-1]]))
    output, report = tmp_path / "out.ply", tmp_path / "report.json"
    flags = f"--targets {tmp_path}/measured.csv --dof similarity -o {output} --report {report}"
    assert (
        main(["align", as_csv(tmp_path / "control.csv", surveyed), str(scan), *flags.split()]) == 0
    )
    assert reg.read(output).xyz[::20] == pytest.approx(surveyed, abs=0.01)
    found = json.loads(report.read_text())
    assert found["scale"] == pytest.approx(1.02, abs=3e-4)
    assert [one["name"] for one in found["control"]["points"] if one["blunder"]] == ["P2"]


def test_targets_on_a_line_are_rejected():
    surveyed = MIDDLE + np.outer(np.arange(5), [10, 3, 0])
    assert reg.align(named(surveyed), named(scan_of(surveyed, 0))).codes == ("unconstrained",)


def test_targets_in_the_wrong_order_are_rejected():
    surveyed = targets(6)
    assert not reg.align(named(surveyed), named(np.roll(scan_of(surveyed, 0), 1, axis=0))).accepted


@pytest.mark.parametrize(("factors", "words"), [([1, -1, 1], "swapped"), ([3.2808] * 3, "in feet")])
def test_a_mistake_in_the_targets_is_named(factors, words):
    with pytest.raises(reg.InputError, match=words):
        reg.align(named(targets(6)), named(scan_of(targets(6), 0) * factors))


def test_a_method_that_needs_a_surface_says_so(valley):
    with pytest.raises(reg.UsageError, match="needs a surface"):
        reg.align(named(ground_points(valley, 10)), valley, method="gp")


@pytest.mark.parametrize("flags", [["--columns", "name,y,x,z,-"], ["--height-field", "top"]])
def test_the_columns_may_be_named(tmp_path, flags):
    dem = synthetic.dem(seed=1)
    x, y, z = dem.xyz[300::1501].T
    columns = [y, x, z + 1, z] if flags[0] == "--columns" else [x, y, z, z + 1]
    control = as_csv(
        tmp_path / "control.csv",
        np.transpose(columns),
        "name,x,y,z,top" * (flags[0] != "--columns"),
    )
    result = reg.align(control, dem, **{flags[0][2:].replace("-", "_"): flags[1]})
    assert result.shift[2] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("job", [reg.align, lambda survey, points: reg.check(points, survey)])
def test_the_points_and_the_survey_in_the_wrong_order_are_refused(tmp_path, valley, job):
    with pytest.raises(reg.InputError, match=" first"):
        job(valley, as_csv(tmp_path / "control.csv", ground_points(valley, 40)))
