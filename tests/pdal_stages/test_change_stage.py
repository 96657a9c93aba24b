"""The change stage. Its ready pipeline is run with the others."""

import laspy
import numpy as np
import pytest
from pdal_stages.support import FIXED, TRUTH, read_json, stage, writer

import registration as reg
from pdal_filters import stage_json


def test_merged_surveys_are_told_apart(run_pdal):
    sources = {"PointSourceId": np.repeat(np.uint16([4, 9]), len(TRUTH))}
    xyz = np.vstack([FIXED.xyz, TRUTH.xyz + [0, 0, 0.4]])
    reg.write(reg.Cloud(xyz, sources, FIXED.crs), "both.las")
    compare = stage_json("change", split_by="PointSourceId", normals="vertical", report="c.json")
    run_pdal(["both.las", compare, writer()])
    earlier, later = np.split(np.array(laspy.read("out.las")["Distance"]), 2)
    assert np.isnan(earlier).all()
    assert np.median(later) == pytest.approx(0.4, abs=0.02)
    assert read_json("c.json")["points"] == len(TRUTH)


def test_the_dimensions_must_be_listed(refusal):
    line = refusal(["moving.laz", stage("change", fixed="fixed.laz"), writer()])
    assert '"add_dimension": ["Distance", "LevelOfDetection", "Significant"]' in line
