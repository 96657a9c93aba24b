"""The datum of a free network: no scan is held, and the mean of the corrections is zero."""

from collections.abc import Callable, Sequence

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import motion_matrix, motion_parameters
from registration.multiview.poses import move_each

#: A mean of shifts is taken out in one step, and one of large rotations in several.
ITERATIONS = 30


def centred(poses: Floats, centres: Floats) -> Floats:
    """The poses, moved as one until their rotations and their centres' shifts sum to zero."""
    for _ in range(ITERATIONS):
        mean = np.mean(list(map(motion_parameters, poses, centres)), axis=0)
        poses = motion_matrix(-mean, move_each(poses, centres).mean(axis=0)) @ poses
    return poses


def centred_sigmas(against: Callable[[int], Floats], scans: Sequence[int]) -> Floats:
    """These scans' sigmas against their mean, from the sigmas of all `against` each one.

    With d_ij the variance of x_i - x_j, that of x_i less the mean is mean_j(d_ij) - mean(d) / 2.
    Rotations make that approximate, so no scan gets less than half of the first term.
    """
    variances = np.array([against(scan)[list(scans)] for scan in scans]) ** 2
    with np.errstate(invalid="ignore"):
        each = variances.mean(axis=0)
        own = np.maximum(each - each.mean(axis=0) / 2, each / 2)
    return np.sqrt(np.where(np.isfinite(own), own, np.inf))
