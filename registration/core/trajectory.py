"""Where a moving scanner was, and how it was turned, over time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from registration.core.arrays import Flags, Floats
from registration.core.stored import Stored

#: In seconds: a trajectory is not interpolated across a longer gap, nor continued further.
LONGEST_GAP = 2.0


@dataclass(frozen=True, eq=False)
class Trajectory(Stored):
    """A platform's poses, in the survey's own terms.

    Attributes:
        times: Rising, and on the same clock as the points' `GpsTime`.
        positions: N x 3, in the survey's CRS.
        attitudes: N x 3: roll (right wing down), pitch (nose up) and heading (clockwise from the
            CRS's grid north), in radians.
    """

    kind: ClassVar[str] = "trajectory"

    times: Floats
    positions: Floats
    attitudes: Floats

    def covers(self, times: Floats) -> Flags:
        after = np.clip(np.searchsorted(self.times, times), 1, len(self.times) - 1)
        apart = np.minimum(np.abs(self.times[after] - times), np.abs(times - self.times[after - 1]))
        return np.asarray(apart <= LONGEST_GAP / 2)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The positions and the attitudes at some times, interpolated linearly."""
        if len(times) == 0:
            return np.empty((0, 3)), np.empty((0, 3))
        first, last = np.searchsorted(self.times, [times.min(), times.max()])
        rows = slice(max(first - 1, 0), last + 1)
        columns = np.hstack([self.positions[rows], np.unwrap(self.attitudes[rows], axis=0)])
        found = np.column_stack([np.interp(times, self.times[rows], one) for one in columns.T])
        return found[:, :3], found[:, 3:]
