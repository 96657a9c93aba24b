"""Carry the sensor's pose in a PCD header along with the points."""

import warnings

import numpy as np

from registration.core.arrays import Floats
from registration.io.dimensions import same_values
from registration.io.precision import sample_rows

NO_VIEWPOINT = "0 0 0 1 0 0 0"  # a position, and a quaternion with its real part first
_RIGID_TOLERANCE = 1e-6  # as a share of the cloud's extent


def moved_viewpoint(viewpoint: str, before: Floats, after: Floats, notes: list[str]) -> str:
    """The viewpoint after the rigid motion that the points made, if they made one."""
    if same_values(before, after):
        return viewpoint
    try:
        return _moved(np.array(viewpoint.split(), dtype=float), before, after)
    except ValueError:
        notes.append("The points did not move as one rigid body, so VIEWPOINT was reset.")
        return NO_VIEWPOINT


def _moved(pose: Floats, before: Floats, after: Floats) -> str:
    from scipy.spatial.transform import Rotation

    pairs = np.hstack([before, after])  # a ValueError if the rows no longer pair up
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    pairs = pairs[sample_rows(len(pairs))]
    if len(pairs) < 3:
        raise ValueError("too few points to show a motion")
    centres = pairs.mean(axis=0)
    source, target = np.hsplit(pairs - centres, 2)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # points on one line
        turn = Rotation.align_vectors(target, source)[0]
    if np.abs(turn.apply(source) - target).max() > _RIGID_TOLERANCE * np.abs(source).max():
        raise ValueError("not rigid")
    position = turn.apply(pose[:3] - centres[:3]) + centres[3:]
    attitude = turn * Rotation.from_quat(np.roll(pose[3:], -1))
    numbers = [*position, *np.roll(attitude.as_quat(canonical=True), 1)]
    return " ".join(f"{round(number, 12) + 0.0:.15g}" for number in numbers)
