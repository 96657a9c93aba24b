"""Meshes beside tiles, under checkpoints, and as solid models."""

import numpy as np
import pytest
import trimesh

import registration as reg
from registration.core.mesh import Mesh
from registration.core.motion import motion_matrix, move_points, rms_distance
from registration.io.tiles import tile_paths

RAMP = Mesh(
    [[0, 0, 0], [99, 0, 9.9], [99, 99, 9.9], [0, 99, 0]], faces=np.array([[0, 1, 2], [0, 2, 3]])
)


def test_a_model_is_none_of_a_folders_tiles(tmp_path):
    for name in ("a.laz", "b.stl", "c.obj"):
        reg.write(RAMP, tmp_path / name)
    assert tile_paths(tmp_path) == [tmp_path / "a.laz"]


def test_checkpoints_are_measured_against_the_faces():
    x, y = np.random.default_rng(0).uniform(5, 95, (2, 30))
    assert reg.check(RAMP, np.c_[x, y, x / 10 + 0.2]).accuracy.rmse_z == pytest.approx(0.2)


def test_a_model_is_tied_to_control():
    x, y = np.random.default_rng(0).uniform(5, 95, (2, 12))
    assert reg.align(np.c_[x, y, x / 10 + 0.2], RAMP).shift == pytest.approx([0, 0, 0.2], abs=1e-4)


BOX = trimesh.creation.box([100, 60, 20])
WEDGE = trimesh.convex.convex_hull(
    [*BOX.vertices[::2], [-50, -30, 30], [-50, 30, 15], [20, -30, 5]]
)


@pytest.mark.parametrize(("model", "part"), [(BOX, BOX), (WEDGE, WEDGE), (BOX, WEDGE)])
def test_a_model_of_flat_faces_takes_a_scan_of_itself_and_no_other(model, part):
    points, faces = trimesh.sample.sample_surface(part, 12_000, seed=0)
    seen = points[part.face_normals[faces] @ [1, -1, 1] > 0.1]
    seen += np.random.default_rng(0).normal(0, 0.05, seen.shape)
    scan = move_points(
        motion_matrix(np.array([1, -2, 1.5, 0.02, -0.03, 0.04, 0]), np.zeros(3)), seen
    )
    result = reg.align(Mesh(model.vertices, faces=np.array(model.faces)), scan, search=False)
    assert result.accepted == (model is part)
    assert not result.accepted or rms_distance(result.transform.apply(scan), seen) < 0.025
