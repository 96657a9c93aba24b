"""cpd, probreg, features and curves inside PDAL."""

from importlib.util import find_spec

import laspy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pdal_stages.support import ALIGNED, stage, true_error, writer

import registration as reg
from pdal_filters import stage_json


@pytest.mark.parametrize("name", ["cpd", "probreg"])
def test_a_method_aligns(run_pdal, name):
    if name == "probreg" and find_spec("probreg") is None:
        pytest.skip("probreg is not built: run `make setup`")
    run_pdal(["moving.laz", stage(name, fixed="fixed.laz", sample=500), writer()])
    assert true_error("out.las") < ALIGNED


def test_features_and_curves_are_the_librarys(run_pdal):
    run_pdal(["moving.laz", stage_json("features"), stage_json("curves", min_bend=10), writer()])
    written, cloud = laspy.read("out.las"), reg.read("moving.laz")
    for chosen in (reg.Features(), reg.Curves(min_bend=10)):
        expected = chosen.apply(cloud).attributes
        for name in chosen.dimensions:
            assert np.any(expected[name])
            assert_allclose(written[name], expected[name], atol=1e-4)


def test_the_builders_list_their_dimensions(run_python_pdal):
    printed = run_python_pdal("""
        pipeline = pdal.Reader("moving.laz") | pdal_filters.features() | pdal_filters.curves()
        pipeline.execute()
        print(*pipeline.arrays[0].dtype.names)
    """)
    assert {*reg.Features.dimensions, *reg.Curves.dimensions} <= set(printed.split())
