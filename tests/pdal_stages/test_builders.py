"""The stages under python-pdal."""

import inspect
import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import shapely
from manual import ROOT
from numpy.testing import assert_allclose
from pdal_stages.support import ALIGNED, FIXED, MOVING_XYZ, read_json, true_error

import pdal_filters
import registration as reg
from pdal_filters.stages import stage_names
from registration import UsageError
from registration.core.motion import translation
from registration.core.options import options_of
from registration.methods.factory import METHODS


def test_fixed_may_be_a_pipeline(run_python_pdal):
    run_python_pdal("""
        fixed = pdal.Reader("fixed.laz") | pdal.Filter.range(limits="Classification![5:5]")
        output = pdal.Writer("out.laz", forward="all")
        (pdal.Reader("moving.laz") | pdal_filters.icp(fixed=fixed) | output).execute()
    """)
    assert true_error("out.laz") < ALIGNED


def test_normals_turn_with_the_points_of_an_array(run_python_pdal):
    x, y, _ = MOVING_XYZ.T
    np.save("flat.npy", np.rec.fromarrays([x, y, 0 * x], names="X,Y,Z"))
    run_python_pdal("""
        import numpy as np

        quarter_turn = np.array([[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
        pipeline = pdal_filters.normals().pipeline(np.load("flat.npy"))
        pipeline |= pdal_filters.apply(transform=quarter_turn, inverse=True)
        pipeline.execute()
        np.save("turned.npy", pipeline.arrays[0])
    """)
    turned = np.load("turned.npy")
    assert_allclose([turned[axis] for axis in "XYZ"], [x, 0 * x, -y], rtol=0, atol=1e-6)
    normals = np.column_stack([turned[f"Normal{axis}"] for axis in "XYZ"])
    assert_allclose(normals, np.tile([0, 1, 0], (len(x), 1)), atol=1e-9)


def test_a_pipeline_inherits_nothing_from_the_one_before(run_python_pdal):
    printed = run_python_pdal("""
        def metadata_of(stage):
            pipeline = pdal.Reader("moving.laz") | pdal.Filter(**{**stage, "module": "shared"})
            pipeline.execute()
            found = pipeline.metadata  # Text in python-pdal 3.0.
            return (json.loads(found) if isinstance(found, str) else found)["metadata"]

        first = pdal_filters.stage_json("icp", fixed="fixed.laz", report="report.json")
        seen = [metadata_of(first)["filters.python"]["report"]]
        del first["pdalargs"]
        try:
            metadata_of(first)
        except RuntimeError as error:
            seen.append(str(error))
        seen.append(metadata_of(pdal_filters.stage_json("apply", transform="report.json")))
        print(json.dumps(seen))
    """)
    report, without_pdalargs, last_metadata = json.loads(printed)
    assert report == read_json("report.json")
    assert "needs either" in without_pdalargs
    assert "report" not in last_metadata.get("filters.python", {})


def test_a_rejection_can_be_caught_and_print_still_works(run_python_pdal):
    printed = run_python_pdal("""
        import contextlib, io

        def try_too_strict():
            icp = pdal_filters.icp(fixed="fixed.laz", max_shift=0.1)
            try:
                (pdal.Reader("moving.laz") | icp | pdal.Writer("out.laz")).execute()
            except RuntimeError as error:
                print("alignment rejected" in str(error))

        try_too_strict()
        with contextlib.redirect_stdout(io.StringIO()) as notebook:
            try_too_strict()
        print("notebook:", notebook.getvalue())
    """)
    assert printed.split() == ["True", "notebook:", "True"]
    assert not Path("out.laz").exists()


def test_options_become_json():
    area = shapely.box(0, 0, 1, 1)
    entry = pdal_filters.stage_json("icp", fixed=Path("a.laz"), init=np.eye(4), stable=area)
    assert entry["pdalargs"] == {"fixed": "a.laz", "init": np.eye(4).tolist(), "stable": area.wkt}


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("icp", {"fixed": "a.laz", "sampel": 500}, "did you mean 'sample'"),
        ("icp", {"fixed": "a.laz", "max_shift": -1}, "max_shift must be"),
        ("icp", {"fixed": "a.laz", "split_by": "UserData"}, "either"),
        ("icp", {"fixed": object()}, "must be JSON"),
        ("apply", {}, "needs 'transform'"),
        ("normals", {"fixed": "a.laz"}, "unknown option 'fixed'"),
    ],
)
def test_wrong_options_are_refused_before_anything_runs(name, options, words):
    with pytest.raises(UsageError, match=words):
        getattr(pdal_filters, name)(**options)


@pytest.mark.parametrize("name", stage_names())
def test_a_builder_shows_and_describes_the_options_that_its_stage_takes(name):
    build = getattr(pdal_filters, name.replace("-", "_"))
    parameters = inspect.signature(build).parameters.values()
    defaults = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert all(f"\n{key} : " in build.__doc__ for key in defaults)
    assert defaults.pop("tag") is None
    needed = (
        {"transform": "move.json"}
        if name == "apply"
        else {"fixed": "a.laz", "checkpoints": "a.csv"}
    )
    pdal_filters.stage_json(name, **{key: needed.get(key, one) for key, one in defaults.items()})
    if name in METHODS:
        own = {key: one.default for key, one in options_of(METHODS[name]).items()}
        assert own.items() <= defaults.items()


def test_the_stub_for_editors_is_current():
    tool = runpy.run_path(ROOT / "tools/write_stubs.py")
    text = tool["STUB"].read_text(encoding="utf-8")
    assert text == tool["stub"](), "run `python tools/write_stubs.py`"
    assert "def nuth_kaab(" in text and not re.search(r"\bAny\b", text)


def test_a_pipeline_is_a_survey_and_comes_back_as_one(tmp_path):
    import pdal

    reg.write(FIXED, path := str(tmp_path / "given.laz"))
    given, up = pdal.Reader(path).pipeline(), reg.Affine(translation([0, 0, 1]))
    moved = reg.apply(up, given)
    assert isinstance(moved, pdal.Pipeline)
    assert moved.arrays[0]["Z"] == pytest.approx(given.arrays[0]["Z"] + 1)
    (moved | pdal.Writer(out := str(tmp_path / "out.laz"), offset_y="auto")).execute()
    written = reg.read(out)
    assert written.crs.to_epsg() == 32632
    assert np.array_equal(written.attributes["Classification"], FIXED.attributes["Classification"])
    assert reg.align(path, moved, dof="z").shift[2] == pytest.approx(-1, abs=0.01)
