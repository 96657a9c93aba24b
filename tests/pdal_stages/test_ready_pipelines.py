"""Each file in pipelines/, run as a user runs it: unchanged, with overrides."""

import json
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
from pdal_stages.support import (
    ALIGNED,
    FIXED,
    MISPLACEMENT,
    MOVING_XYZ,
    TRUTH,
    moved,
    normals_of,
    read_json,
    rms,
    true_error,
    write_las,
    xyz_of,
)
from scipy.spatial import KDTree

import registration as reg
from registration.jobs import synthetic
from registration.jobs.synthetic_flight import simulate_flight

PIPELINES = Path(__file__).resolve().parents[2] / "pipelines"
FILES = {"moving.filename": "later.las", "output.filename": "out.laz"}
PDALARGS = {"fixed": "earlier.las", "report": "out.json"}


def flags(overrides):
    return [
        f"--stage.{option}={json.dumps(value) if isinstance(value, dict) else value}"
        for option, value in overrides.items()
    ]


def options_used():
    return read_json("out.json")["steps"][0]["options"]


def check_align():
    assert rms(xyz_of("out.laz"), TRUTH.xyz) < ALIGNED
    before, after = laspy.read("later.las"), laspy.read("out.laz")
    assert after.header.version == before.header.version
    assert list(after.header.scales) == list(before.header.scales)


def check_multiscan():
    joined = laspy.read("out.laz")
    assert rms(joined.xyz, np.vstack([FIXED.xyz, TRUTH.xyz])) < ALIGNED
    assert np.median(joined["Coverage"]) == 2
    assert len(read_json("report.json")["edges"]) == 1


def check_two_pass_sample():
    assert np.array_equal(xyz_of("out.laz"), xyz_of("later.las")[::3])


def check_apply():
    assert true_error("out.laz") < 0.01


def check_crop_thin_align():
    assert true_error("out.laz") < 2 * ALIGNED
    inside = np.sum(MOVING_XYZ[:, 0] <= 465_110)
    assert len(xyz_of("out.laz")) == pytest.approx(inside / 2, abs=2)
    assert read_json("out.json")["accepted"]


def check_fit_on_sample():
    check_align()
    assert options_used()["sample"] == 10_000
    assert rms(reg.apply("saved.json", MOVING_XYZ).xyz, TRUTH.xyz) < ALIGNED


def check_ground_only():
    check_align()
    assert options_used()["classes"] == [2]


def check_normals():
    xyz = xyz_of("later.las")
    patches = xyz[KDTree(xyz).query(xyz, 8)[1]]
    planes = np.linalg.svd(patches - patches.mean(axis=1, keepdims=True))[2][:, 2]
    assert np.quantile(np.abs(np.sum(planes * normals_of("out.laz"), axis=1)), 0.01) > 0.9999


def check_change():
    distances = reg.change("earlier.las", "later.las").data.attributes["Distance"]
    np.testing.assert_allclose(laspy.read("out.laz")["Distance"], distances, atol=1e-5)
    assert read_json("out.json")["significant"] > 0.5


def check_chain(name):
    def check():
        assert "+".join(step["method"] for step in read_json("out.json")["steps"]) == name
        # Only icp can undo the turn about z.
        assert true_error("out.laz") < (2 * ALIGNED if "icp" in name else 0.5)

    return check


CHAINS = ("nuth-kaab+tilt", "icp+nuth-kaab", "vertical-shift+icp+nuth-kaab")
#: For each pipeline: the overrides, and what must then be true.
RUNS = {
    **{name: ({**FILES, "register.pdalargs": PDALARGS}, check_chain(name)) for name in CHAINS},
    "align": ({**FILES, "register.pdalargs": PDALARGS}, check_align),
    "apply": (
        {**FILES, "move.pdalargs": {"transform": MISPLACEMENT.tolist(), "inverse": True}},
        check_apply,
    ),
    "change": ({**FILES, "compare.pdalargs": PDALARGS}, check_change),
    "crop-thin-align": (
        {
            **FILES,
            "fixed.filename": "earlier.las",
            "crop.bounds": "([464000, 465110], [5099000, 5101000])",
            "register.pdalargs": {"report": "out.json"},
        },
        check_crop_thin_align,
    ),
    "fit-on-sample": (
        {**FILES, "register.pdalargs": {**PDALARGS, "save": "saved.json"}},
        check_fit_on_sample,
    ),
    "ground-only": ({**FILES, "register.pdalargs": PDALARGS}, check_ground_only),
    "multiscan": (
        {"input.filename": "both.las", "output.filename": "out.laz"},
        check_multiscan,
    ),
    "two-pass-sample": (
        {"input.filename": "later.las", "thin.step": 3, "output.filename": "out.laz"},
        check_two_pass_sample,
    ),
    "two-pass-move": (
        {**FILES, "move.matrix": " ".join(map(str, np.linalg.inv(MISPLACEMENT).ravel()))},
        check_apply,
    ),
    "normals": (
        {
            "input.filename": "later.las",
            "normals.pdalargs": {"neighbours": 8},
            "output.filename": "out.laz",
        },
        check_normals,
    ),
}
OLD, NEW = {"version": "1.2", "scale": 0.01}, {"version": "1.4", "scale": 0.0005}


def test_every_pipeline_has_a_run():
    assert sorted(path.stem for path in PIPELINES.glob("*.json")) == sorted(
        [*RUNS, "check", "strips"]
    )


@pytest.mark.parametrize(("earlier", "later"), [(OLD, NEW), (NEW, OLD)], ids=["1.4", "1.2"])
@pytest.mark.parametrize("name", RUNS)
def test_pipeline(run_pdal, name, earlier, later):
    for default in ("fixed.laz", "moving.laz"):
        Path(default).unlink()
    write_las("earlier.las", FIXED.xyz, FIXED, **earlier)
    write_las("later.las", MOVING_XYZ, **later)
    sources = {"PointSourceId": np.repeat(np.uint16([4, 9]), len(MOVING_XYZ))}
    reg.write(reg.Cloud(np.vstack([FIXED.xyz, MOVING_XYZ]), sources, FIXED.crs), "both.las")
    overrides, check = RUNS[name]
    run_pdal(PIPELINES / f"{name}.json", *flags(overrides), *["--stream"] * ("two-pass" in name))
    check()
    assert laspy.read("out.laz").header.parse_crs().to_epsg() == 32632


def test_control_ties_a_survey_and_check_then_passes_it(run_pdal):
    Path("control.csv").write_text(synthetic.surveyed_points(3, 30, "G"))
    Path("checkpoints.csv").write_text(synthetic.surveyed_points(4, 30, "C"))
    options = {
        "fixed": "control.csv",
        "check": "checkpoints.csv",
        "report": "report.json",
        "dof": "z",
    }
    run_pdal(PIPELINES / "align.json", *flags({"register.pdalargs": options}))
    run_pdal(PIPELINES / "check.json")
    fitted, checked = (read_json(name)["accuracy"] for name in ("report.json", "check.json"))
    assert checked["rmse_z"] == pytest.approx(fitted["rmse_z"], abs=0.002)
    assert abs(checked["mean_z"]) < 0.1 < reg.check("moving.laz", "checkpoints.csv").accuracy.mean_z


def test_strips_are_adjusted_as_the_library_does_it(run_pdal):
    reg.write(simulate_flight(points=3000, length=50, boresight=(0.2, 0, 0)).cloud, "strips.laz")
    run_pdal(PIPELINES / "strips.json")
    assert all(
        one["after"]["rmse"] < one["before"]["rmse"] / 1.5
        for one in read_json("report.json")["pairs"]
    )
    assert xyz_of("adjusted.laz") == pytest.approx(
        reg.apply("corrections.npz", "strips.laz").xyz, abs=1e-3
    )


def test_two_passes_end_in_the_fixed_crs(run_pdal):
    zone_33 = pyproj.Transformer.from_crs(32632, 32633, always_xy=True)
    write_las("moving.laz", np.column_stack(zone_33.transform(*MOVING_XYZ.T)), crs="EPSG:32633")
    run_pdal(PIPELINES / "align.json", "--stage.output.filename=fitted.laz")
    report = read_json("report.json")
    overrides = {"move.matrix": report["pdal_matrix"], "output.a_srs": report["crs"]}
    run_pdal(PIPELINES / "two-pass-move.json", "--stream", *flags(overrides))
    assert laspy.read("aligned.laz").header.parse_crs().to_epsg() == 32632
    assert true_error("aligned.laz") < ALIGNED


def test_two_real_strips_are_cropped_thinned_and_aligned(run_pdal, data):
    tile = laspy.read(data / "ign-strips" / "test_data_77060_627755_LA93_IGN69.laz")
    tile[tile.point_source_id == 706].write("fixed.laz")
    strip = tile[tile.point_source_id == 707]
    flown = strip.xyz
    strip.xyz = flown + np.array([0.8, -0.6, 0.4])
    strip.write("moving.laz")

    bounds = "([770603, 770647], [6277503, 6277547])"
    run_pdal(PIPELINES / "crop-thin-align.json", *flags({"crop.bounds": bounds}))

    report, aligned = read_json("report.json"), laspy.read("aligned.laz")
    assert report["accepted"]
    matrix = np.array(report["matrix"])
    # As flown, the strips disagree by up to 0.15 m.
    assert rms(moved(matrix, strip.xyz), flown) < 0.2
    assert report["after"]["median"] < 0.05 < report["before"]["median"]
    inside = np.all(np.abs(strip.xyz[:, :2] - (770_625, 6_277_525)) <= 22, axis=1)
    assert len(aligned) == pytest.approx(inside.sum() / 2, rel=0.01)
    distances, rows = KDTree(moved(matrix, strip.xyz)).query(aligned.xyz)
    assert distances.max() < 1e-3
    assert np.mean(aligned.intensity == strip.intensity[rows]) > 0.999
