"""The map of control points or checkpoints over their survey."""

from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from scipy.ndimage import gaussian_filter

from registration.core.arrays import Flags, Floats, bounds
from registration.core.frame import Frame
from registration.geometry.sampling import core_bounds, sample
from registration.io.chunked.sampling import inside
from registration.quality.accuracy import Accuracy
from registration.report import colours
from registration.report.colours import ColourScale
from registration.report.drawing import MapPlane, Picture, colour_bar, label_places, picture
from registration.report.wording import counted, labelled

#: The most points that are named, and the fewest and the most of a survey that show its relief.
NAMED, FEWEST_SHADED, MOST_SHADED = 50, 200, 300_000


def point_map(found: Accuracy, title: str, frame: Frame, survey: Floats | None = None) -> Picture:
    """The points, coloured by their residual in height. `survey` is in the local `frame`."""
    world = np.reshape([one.position for one in found.points], (-1, 3)).astype(float)
    world[~np.isfinite(world[:, 2]), 2] = frame.origin[2]
    local = frame.to_local(world)
    dz = np.array([one.dz for one in found.points], float)
    used = np.array([one.used for one in found.points], bool)
    blunder = np.array([one.blunder for one in found.points], bool)
    survey = None if survey is None or len(survey) < FEWEST_SHADED else sample(survey, MOST_SHADED)

    plane = MapPlane(frame, np.eye(3), _corners(local, used, survey))
    drawn, (panel,) = plane.panels([""], tallest=5.5)
    panel.set_facecolor("white")
    if survey is not None:
        _shade(panel, plane, survey)
    places, shown = plane(local)[:, :2], inside(local, plane.corners)
    style = ColourScale.signed(colours.scale_limit(dz[used & ~blunder])).style
    size = _marker_size(rows := shown & used)
    edges = {"edgecolors": "k", "lw": 0.7 if size > 10 else 0}
    # Above the names, so that none hides a point.
    dots = panel.scatter(*places[rows].T, size, dz[rows], zorder=4, **edges, **style)
    colour_bar(drawn, dots, panel, labelled("Survey less point, in height", frame.unit))
    marks: list[tuple[Flags, float, dict[str, Any]]] = [
        (shown & ~used, 0.6, {"label": "Not used", "marker": "x", "c": "k"}),
        (shown & blunder, 3.5, {"label": "Blunder", "fc": "none", "ec": "#d55e00"}),
    ]
    for rows, scale, marker in marks:
        if rows.any():
            size = _marker_size(rows)
            panel.scatter(*places[rows].T, scale * size, lw=0.2 * size**0.5, zorder=5, **marker)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    named = np.flatnonzero(shown if shown.sum() <= NAMED else shown & blunder)[:NAMED]
    label_places(panel, places[named], [found.points[row].name for row in named])

    caption = "The survey lies above the blue points, and below the red ones."
    caption += " Its relief is shaded in grey." * (survey is not None)
    if not shown.all():
        caption += f" The map leaves out {counted(int((~shown).sum()), 'unused point')} far off."
    return picture(drawn, title, caption)


def _marker_size(rows: Flags) -> float:
    return float(np.clip(9000 / max(rows.sum(), 1), 5, 70))


def _corners(points: Floats, used: Flags, survey: Floats | None) -> Floats:
    """A box around the survey, the used points, and those others that are near them."""
    known = np.isfinite(points).all(axis=1)
    held = points[known & used]
    if survey is not None:
        held = np.vstack([held, *core_bounds(survey)])
    if not len(held):
        held = points[known] if known.any() else np.zeros((1, 3))
    box = np.array(bounds(held))[:, :2]
    is_near = inside(points, box + np.ptp(box, axis=0).max() * np.array([[-0.5], [0.5]]))
    box = np.array(bounds(np.vstack([held, points[known & is_near]])))[:, :2]
    return np.asarray(box + (0.06 * np.ptp(box, axis=0).max() or 1.0) * np.array([[-1], [1]]))


def _shade(panel: Any, plane: MapPlane, survey: Floats) -> None:
    """A hillshade, lit from the north-west."""
    heights = plane.image(survey, survey[:, 2])
    if not (known := np.isfinite(heights)).any():
        return
    # Each point paints a flat patch, whose edges would show as steps.
    blur = max(1.0, np.sqrt(known.sum() / len(survey)))
    weights = np.maximum(gaussian_filter(known * 1.0, blur), 1e-12)
    smooth = gaussian_filter(np.where(known, heights, 0), blur) / weights
    cell = np.ptp(plane.corners[:, 0]) / heights.shape[1]
    north, east = np.gradient(smooth, cell)
    normals = np.stack([-east, -north, np.ones_like(east)], axis=-1)
    light = normals @ LightSource(315, 45).direction / np.linalg.norm(normals, axis=-1)
    middle, spread = np.median(light[known]), max(3 * light[known].std(), 0.02)
    grey = np.where(known, np.clip(0.75 + 0.25 * (light - middle) / spread, 0.45, 0.95), np.nan)
    panel.imshow(grey, origin="lower", extent=plane.extent, cmap="gray", vmin=0, vmax=1)
