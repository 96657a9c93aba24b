"""Surveyed points that a survey is tied to or checked against."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Flags, Floats, Values
from registration.core.cloud import Cloud

NAME, SIGMA, LAND_COVER, VEGETATED = "Name", "Sigma", "LandCover", "Vegetated"
#: For a target: its coordinates in the scan.
MEASURED = ("MeasuredX", "MeasuredY", "MeasuredZ")


@dataclass(frozen=True, eq=False, repr=False)
class ControlPoints(Cloud):
    """Control points, checkpoints, targets or altimetry: points too far apart to be a surface.

    Every attribute is optional. `Name` and `LandCover` are text, `Sigma` is a height's standard
    deviation, and `Vegetated` is what `LandCover` means. A point with no height has a z of NaN.
    """

    @property
    def names(self) -> Values:
        """Each point's name, or else its number from 1."""
        return self.attributes.get(NAME, np.arange(1, len(self) + 1)).astype(str)

    @property
    def sigmas(self) -> Floats:
        """NaN where it is not known."""
        return np.asarray(self.attributes.get(SIGMA, np.full(len(self), np.nan)), float)

    @property
    def land_cover(self) -> Values:
        return self.attributes.get(LAND_COVER, np.full(len(self), "")).astype(str)

    @property
    def is_vegetated(self) -> Flags:
        return np.asarray(self.attributes.get(VEGETATED, np.zeros(len(self))), bool)

    def moved_xyz(self, move: Callable[[Floats], Floats]) -> Floats:
        """Where `move` takes the points. One with no height moves in plan, and still has none."""
        xyz = move(np.nan_to_num(self.xyz))
        xyz[np.isnan(self.xyz[:, 2]), 2] = np.nan
        return xyz

    @property
    def measured(self) -> Floats | None:
        """Where the targets lie in the scan, if the same file says so."""
        if MEASURED[0] not in self.attributes:
            return None
        return np.column_stack([self.attributes[name] for name in MEASURED])
