"""The points of a page's 3D view, packed for templates/orbit.js."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb

from registration.core.arrays import Floats, bounds, row_norm
from registration.geometry.sampling import core_bounds, sample
from registration.report import colours
from registration.report.drawing import Sheet

#: In all of a page's clouds together. Each takes up to 12 bytes.
POINTS = 280_000
#: In diagonals of the map.
IN_VIEW = 0.55


@dataclass(frozen=True, eq=False)
class Dots:
    """`colour` is one for all, or a row of red, green and blue for each."""

    points: Floats
    colour: str | Floats

    @classmethod
    def signed(cls, points: Floats, values: Floats, limit: float) -> Dots:
        shades = colormaps[colours.SIGNED](np.nan_to_num(values) / (2 * limit) + 0.5)[:, :3]
        return cls(points, np.where(np.isfinite(values)[:, None], shades, to_rgb(colours.UNKNOWN)))


def brought_near(points: Floats, others: Floats) -> tuple[Floats, bool]:
    """Moved beside the others, if one view could not show both; and whether they were."""
    (low, high), (first, last) = core_bounds(points), core_bounds(others)
    offset, size = (first + last - low - high) / 2, np.linalg.norm(high - low + last - first)
    if np.linalg.norm(offset) < size:
        return points, False
    return points + offset + [(high - low + last - first)[0] / 2, 0, 0], True


def orbit(sheet: Sheet, states: Mapping[str, Sequence[Dots]], first: str) -> dict[str, Any]:
    """A button for each state. `first` is the one that is shown at the start."""
    clouds = list(dict.fromkeys(dots for state in states.values() for dots in state))
    centre = np.mean(core_bounds(states[first][-1].points), axis=0)
    centre += (sheet.corners.mean(axis=0) - sheet.axes[:2] @ centre) @ sheet.axes[:2]
    size = float(np.linalg.norm(np.ptp(sheet.corners, axis=0)))
    facing = sheet.axes[2]
    return {
        "clouds": [_packed(dots, centre, size, POINTS // len(clouds)) for dots in clouds],
        "states": [[label, list(map(clouds.index, state))] for label, state in states.items()],
        "first": list(states).index(first),
        "turn": 0.4 if sheet.is_plan else float(np.arctan2(facing[0], -facing[1])),
        "tilt": 0.6 if sheet.is_plan else 0.2,
        "zoom": 1.45 if sheet.is_plan else 1.1,
    }


def _packed(dots: Dots, centre: Floats, size: float, count: int) -> dict[str, Any]:
    """In 16 bits, about `centre` and in units of `size`, without what lies far out of view."""
    points = (dots.points - centre) / size
    distance = row_norm(points)
    rows = sample(
        np.flatnonzero(distance <= np.maximum(IN_VIEW, np.quantile(distance, 0.01))), count
    )
    if np.quantile(distance, 0.99) < 4 * IN_VIEW:  # A survey of like size is shown whole.
        rows = sample(np.flatnonzero(distance < 4 * IN_VIEW), count)
    points = points[rows]
    low, high = bounds(points)
    step = float((high - low).max()) / 65_535 or 1.0
    shades = np.array(to_rgb(dots.colour)) if isinstance(dots.colour, str) else dots.colour[rows]
    return {
        "low": low.tolist(),
        "step": step,
        "xyz": base64.b64encode(np.rint((points - low) / step).astype("<u2").tobytes()).decode(),
        "rgb": base64.b64encode(np.rint(255 * shades).astype(np.uint8).tobytes()).decode(),
    }
