"""The points of a page's 3D view, packed for templates/view_3d.js."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from registration.core.arrays import Floats, bounds, row_norm
from registration.geometry.sampling import core_bounds, sample
from registration.report.colours import UNKNOWN, ColouredPoints, ColourScale
from registration.report.drawing import MapPlane
from registration.report.wording import roughly

#: The most points in all of a page's clouds together. Each takes up to 12 bytes.
POINTS = 280_000
#: The radius that is drawn, in diagonals of the map.
IN_VIEW = 0.55


@dataclass(frozen=True)
class View3D:
    """A page's 3D view: the script's `data`, and for each state its colours and their meaning."""

    data: dict[str, Any]
    legends: Mapping[str, Sequence[tuple[str, str]]]
    caption: str


def signed_legend(scale: ColourScale, units: str, low: str, high: str) -> list[tuple[str, str]]:
    """The legend of a scale about zero, whose ends mean `low` and `high`."""
    end = roughly(scale.high, units)
    shades = map(to_hex, scale.colours(np.array([scale.low, 0, scale.high])).tolist())
    names = f"{end} or more {low}", "no difference", f"{end} or more {high}"
    return [*zip(shades, names, strict=True), (UNKNOWN, "not compared")]


def brought_near(points: Floats, others: Floats) -> tuple[Floats, bool]:
    """The points, moved beside the others if one view could not show both; and whether so."""
    (low, high), (first, last) = core_bounds(points), core_bounds(others)
    offset, size = (first + last - low - high) / 2, np.linalg.norm(high - low + last - first)
    if np.linalg.norm(offset) < size:
        return points, False
    return points + offset + [(high - low + last - first)[0] / 2, 0, 0], True


def view_data(
    plane: MapPlane, states: Mapping[str, Sequence[ColouredPoints]], first: str
) -> dict[str, Any]:
    """The script's data: the clouds, a button for each of `states`, and the `first` to show."""
    clouds = list(dict.fromkeys(cloud for state in states.values() for cloud in state))
    centre = np.mean(core_bounds(states[first][-1].points), axis=0)
    centre += (plane.corners.mean(axis=0) - plane.axes[:2] @ centre) @ plane.axes[:2]
    size = float(np.linalg.norm(np.ptp(plane.corners, axis=0)))
    facing = plane.axes[2]
    return {
        "clouds": [_packed(cloud, centre, size, POINTS // len(clouds)) for cloud in clouds],
        "states": [[label, list(map(clouds.index, state))] for label, state in states.items()],
        "first": list(states).index(first),
        "turn": 0.4 if plane.is_plan else float(np.arctan2(facing[0], -facing[1])),
        "tilt": 0.6 if plane.is_plan else 0.2,
        "zoom": 1.45 if plane.is_plan else 1.1,
    }


def _packed(cloud: ColouredPoints, centre: Floats, size: float, count: int) -> dict[str, Any]:
    """A cloud in 16 bits, about `centre` and in units of `size`, less what is out of view."""
    points = (cloud.points - centre) / size
    distance = row_norm(points)
    rows = sample(
        np.flatnonzero(distance <= np.maximum(IN_VIEW, np.quantile(distance, 0.01))), count
    )
    if np.quantile(distance, 0.99) < 4 * IN_VIEW:  # A survey of like size is shown whole.
        rows = sample(np.flatnonzero(distance < 4 * IN_VIEW), count)
    points = points[rows]
    low, high = bounds(points)
    step = float((high - low).max()) / 65_535 or 1.0
    shades = np.array(to_rgb(cloud.colour)) if isinstance(cloud.colour, str) else cloud.colour[rows]
    return {
        "low": low.tolist(),
        "step": step,
        "xyz": base64.b64encode(np.rint((points - low) / step).astype("<u2").tobytes()).decode(),
        "rgb": base64.b64encode(np.rint(255 * shades).astype(np.uint8).tobytes()).decode(),
    }
