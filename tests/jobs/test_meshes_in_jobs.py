"""Meshes beside tiles, and under checkpoints."""

import numpy as np
import pytest

import registration as reg
from registration.core.mesh import Mesh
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
