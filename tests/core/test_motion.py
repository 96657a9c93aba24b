import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from registration.core import motion, robust
from registration.core.frame import Frame

POINTS = np.random.default_rng(0).normal(0, 10, (50, 3))
parameters = st.lists(st.floats(-1.5, 1.5), min_size=7, max_size=7).map(np.array)


@given(parameters)
def test_motion_matrix_matches_scipy(values):
    centre = POINTS[0]
    turned = Rotation.from_rotvec(values[3:6]).apply(POINTS - centre)
    moved = motion.move_points(motion.motion_matrix(values, centre), POINTS)
    np.testing.assert_allclose(moved, np.exp(values[6]) * turned + centre + values[:3], atol=1e-9)


@given(parameters)
def test_rotation_vector_matches_scipy(values):
    values[3:6] *= 2
    found = motion.rotation_vector(motion.motion_matrix(values, POINTS[0]))
    np.testing.assert_allclose(found, Rotation.from_rotvec(values[3:6]).as_rotvec(), atol=1e-7)


def test_jacobian_matches_finite_differences():
    directions = np.roll(POINTS, 1, axis=0)
    jacobian = motion.motion_jacobian(POINTS, directions, range(7))
    for parameter, step in enumerate(1e-7 * np.eye(7)):
        moved = motion.move_points(motion.motion_matrix(step, np.zeros(3)), POINTS)
        slope = np.sum((moved - POINTS) * directions, axis=1) / 1e-7
        np.testing.assert_allclose(jacobian[:, parameter], slope, atol=1e-3)


@pytest.mark.parametrize("dof", motion.DOF)
@given(values=parameters)
def test_best_motion_recovers_each_kind(dof, values):
    free = motion.DOF[dof]
    truth = motion.motion_matrix(motion.all_parameters(values[list(free)], free), np.zeros(3))
    found = motion.best_motion(POINTS, motion.move_points(truth, POINTS), dof)
    np.testing.assert_allclose(found, truth, atol=1e-9)


def test_best_motion_never_mirrors():
    assert np.linalg.det(motion.best_motion(POINTS, POINTS * [1, 1, -1])) == pytest.approx(1)


@given(parameters)
def test_a_local_matrix_moves_world_points_alike(values):
    frame = Frame(np.array([7.0, 46.0, 900.0]), np.array([77_000.0, 111_000.0, 0.3048]))
    local = motion.motion_matrix(values, POINTS[0])
    world = frame.matrix_to_world(local)
    moved = frame.to_local(motion.move_points(world, frame.to_world(POINTS)))
    np.testing.assert_allclose(moved, motion.move_points(local, POINTS), atol=1e-6)
    np.testing.assert_allclose(frame.matrix_to_local(world), local, atol=1e-6)


@given(st.lists(st.tuples(st.integers(-99, 99), st.integers(1, 4)), min_size=1))
def test_grouped_and_weighted_medians_match_numpy(rows):
    values, counts = np.array(rows).T
    assert robust.weighted_quantile(values, counts) == np.median(np.repeat(values, counts))
    expected = [np.median(values[counts == g]) if g in counts else np.nan for g in range(5)]
    np.testing.assert_array_equal(robust.group_medians(values, counts, 5), expected)
