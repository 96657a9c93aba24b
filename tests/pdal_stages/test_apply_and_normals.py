"""The stages that fit nothing."""

import numpy as np
from numpy.testing import assert_allclose
from pdal_stages.support import (
    MISPLACEMENT,
    TRUTH,
    normals_of,
    stage,
    true_error,
    write_las,
    writer,
    xyz_of,
)

from pdal_filters import stage_json


def test_apply_inverse_undoes_a_matrix(run_pdal):
    undo = stage("apply", transform=MISPLACEMENT.tolist(), inverse=True)
    run_pdal(["moving.laz", undo, writer()])
    assert true_error("out.las") < 0.002


def test_normals_of_a_slope_face_the_viewpoint(run_pdal):
    x, y, _ = TRUTH.xyz.T
    write_las("slope.las", np.column_stack([x, y, 0.75 * (x - x.min())]))
    from_below = stage_json("normals", viewpoint=[x.min(), y.min(), -1000])
    run_pdal(["slope.las", from_below, writer()])
    assert_allclose(normals_of("out.las"), np.tile([0.6, 0, -0.8], (len(x), 1)), atol=2e-3)


def test_normals_without_add_dimension_say_what_to_add(refusal):
    line = refusal(["moving.laz", stage("normals"), writer()])
    assert '"add_dimension": ["NormalX", "NormalY", "NormalZ"]' in line


def test_an_empty_view_passes_through(run_pdal):
    nowhere = {"type": "filters.crop", "bounds": "([0, 1], [0, 1])"}
    move = stage_json("apply", transform=MISPLACEMENT)
    run_pdal(["moving.laz", nowhere, stage_json("normals"), move, "out.las"])
    assert len(xyz_of("out.las")) == 0
