"""A survey's absolute accuracy: its residuals at surveyed points, and their statistics.

The method is that of the ASPRS Positional Accuracy Standards for Digital Geospatial Data, edition 2
(2023): the RMSE, for open and vegetated ground apart, with the checkpoints' own error added.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Flags, Floats, Values
from registration.core.control import ControlPoints
from registration.geometry.heights import slope_and_aspect

#: The fewest checkpoints that the standard allows for a statement of accuracy.
MIN_CHECKPOINTS = 30
NAMED_BLUNDERS = 10


@dataclass(frozen=True, eq=False)
class PointResidual:
    """One surveyed point against the survey.

    Attributes:
        position: In the CRS of the result.
        dz: The survey's height less the point's. NaN where there is none to compare.
        used: Whether it counts in the statistics, and in the fit if there is one.
        reason: Why it does not.
        blunder: Whether it lies far outside the scatter of the others.
        dx, dy: The same as `dz` in plan, for a target; else None.
        sigma: The standard deviation of the point's own height; NaN if it was not given.
        slope: Of the ground beneath it, in degrees.
    """

    name: str
    position: Floats
    dz: float
    used: bool
    reason: str | None = None
    blunder: bool = False
    dx: float | None = None
    dy: float | None = None
    sigma: float = np.nan
    slope: float = np.nan
    land_cover: str = ""
    vegetated: bool = False


@dataclass(frozen=True, eq=False)
class HeightStatistics:
    """Statistics of the `dz` of some points. Each is NaN where there are too few.

    Attributes:
        p95_z: The 95th percentile of the absolute values.
        rmse_checkpoints: The points' own error, where every one has a sigma.
        rmse_v: The two RMSEs together: the standard's vertical accuracy of the product.
    """

    count: int
    mean_z: float
    median_z: float
    std_z: float
    rmse_z: float
    p95_z: float
    min_z: float
    max_z: float
    rmse_checkpoints: float
    rmse_v: float

    @classmethod
    def of(cls, points: Sequence[PointResidual]) -> HeightStatistics:
        if not points:
            return cls(0, *[np.nan] * 9)
        dz, sigmas = np.transpose([(one.dz, one.sigma) for one in points])
        rmse, own = _rms(dz), _rms(sigmas)
        return cls(
            count=len(dz),
            mean_z=float(dz.mean()),
            median_z=float(np.median(dz)),
            std_z=float(dz.std(ddof=1)) if len(dz) > 1 else np.nan,
            rmse_z=rmse,
            p95_z=float(np.quantile(np.abs(dz), 0.95)),
            min_z=float(dz.min()),
            max_z=float(dz.max()),
            rmse_checkpoints=own,
            rmse_v=float(np.hypot(rmse, own)),
        )


@dataclass(frozen=True, eq=False)
class Accuracy(HeightStatistics):
    """The statistics of all the points that were used, and each point's residual.

    Attributes:
        source: The name of the points' file.
        open, vegetated: The same for each land cover: the standard's NVA and VVA. None where the
            points have no land cover, or none of that kind.
        rmse_xy: In plan, for targets; else None.
    """

    source: str
    points: tuple[PointResidual, ...]
    open: HeightStatistics | None = None
    vegetated: HeightStatistics | None = None
    rmse_xy: float | None = None

    @classmethod
    def at(cls, points: Sequence[PointResidual], source: str) -> Accuracy:
        used = [one for one in points if one.used]
        has_cover = any(one.land_cover for one in points)
        by_cover = [
            [one for one in used if has_cover and one.vegetated == is_vegetated]
            for is_vegetated in (False, True)
        ]
        open_ground, vegetated = (HeightStatistics.of(some) if some else None for some in by_cover)
        plan = [np.hypot(one.dx, one.dy or 0) for one in used if one.dx is not None]
        return cls(
            **vars(HeightStatistics.of(used)),
            source=source,
            points=tuple(points),
            open=open_ground,
            vegetated=vegetated,
            rmse_xy=_rms(np.array(plan)) if plan else None,
        )


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def point_residuals(
    points: ControlPoints,
    offsets: Floats,
    reasons: Values,
    blunders: Flags,
    sigmas: Floats,
    slopes: Floats | None = None,
) -> list[PointResidual]:
    """A record for each point. `offsets` are dz, or dx, dy and dz; a used point's reason is ""."""
    steepness = np.full(len(points), np.nan) if slopes is None else slope_and_aspect(slopes)[0]
    steepness[np.isnan(offsets.reshape(len(points), -1)[:, -1])] = np.nan
    in_plan = offsets[:, :2].tolist() if offsets.ndim > 1 else [(None, None)] * len(points)
    columns = (
        points.names.tolist(),
        points.xyz,
        offsets.reshape(len(points), -1)[:, -1].tolist(),
        (reasons == "").tolist(),
        [reason or None for reason in reasons],
        blunders.tolist(),
        *zip(*in_plan, strict=True),
        sigmas.tolist(),
        steepness.tolist(),
        points.land_cover.tolist(),
        points.is_vegetated.tolist(),
    )
    return [PointResidual(*row) for row in zip(*columns, strict=True)]


def blunder_notes(points: Sequence[PointResidual], outcome: str) -> list[str]:
    """A note that names the blunders, the largest first, and says what became of them."""
    sizes = {
        one: np.linalg.norm([one.dx or 0, one.dy or 0, one.dz]) for one in points if one.blunder
    }
    if not sizes:
        return []
    worst = sorted(sizes, key=lambda one: -sizes[one])[:NAMED_BLUNDERS]
    names = ", ".join(f"{one.name} (off by {sizes[one]:.3g})" for one in worst)
    more = f" and {len(sizes) - len(worst):,} more" * (len(sizes) > len(worst))
    return [f"{'Blunders' if len(sizes) > 1 else 'A blunder'}, {outcome}: {names}{more}."]
