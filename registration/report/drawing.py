"""What the pictures share: the plane that maps are drawn on, and a figure as a PNG."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MaxNLocator

from registration.core.arrays import UP, Floats
from registration.core.frame import Frame
from registration.geometry.neighbours import Tree
from registration.geometry.planes import principal_axes
from registration.geometry.sampling import core_bounds, sample
from registration.report.wording import labelled

WIDTH, DPI, MAP_PIXELS = 10.0, 110, 380
NO_DATA = "#cfd3d8"


@dataclass(frozen=True)
class Picture:
    """A figure on a page. `source` is its PNG as a data URL."""

    title: str
    caption: str
    source: str


def figure(
    rows: int = 1, columns: int = 1, height: float = 4.0, **layout: Any
) -> tuple[Figure, Any]:
    """A figure and a flat array of its panels. It leaves pyplot's global state alone."""
    drawn = Figure((WIDTH, height), DPI, layout="compressed")
    panels = drawn.subplots(rows, columns, squeeze=False, **layout).ravel()
    for panel in panels:
        panel.tick_params(labelsize=8, colors="#444")
        panel.spines[:].set_color("#bbb")
    return drawn, panels


def picture(drawn: Figure, title: str, caption: str) -> Picture:
    FigureCanvasAgg(drawn).print_png(content := io.BytesIO(), metadata={"Software": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return Picture(title, caption, f"data:image/png;base64,{encoded}")


@dataclass(frozen=True, eq=False)
class MapPlane:
    """The plane that maps are drawn in: the plan, or for a wall or a statue the one facing it.

    Attributes:
        axes: Rows for rightwards, upwards and towards the reader, in the local frame.
        corners: The lower left and the upper right of the map, along the first two axes.
    """

    frame: Frame
    axes: Floats
    corners: Floats

    @classmethod
    def of(cls, points: Floats, frame: Frame) -> MapPlane:
        some, axes = sample(points, 5000), np.eye(3)
        if abs((facing := principal_axes(some)[1][0])[2]) < 0.35:
            facing *= np.copysign(1, facing[2])
            right = np.cross(UP, facing) / np.hypot(*facing[:2])
            axes = np.array([right, np.cross(facing, right), facing])
        low, high = core_bounds(some @ axes[:2].T)
        margin = 0.03 * (high - low).max() or 1.0
        return cls(frame, axes, np.array([low - margin, high + margin]))

    @property
    def is_plan(self) -> bool:
        return bool(self.axes[2, 2] == 1)

    @cached_property
    def _is_projected(self) -> bool:
        """Whether this is a plan whose local frame is only a translation of the world's."""
        steps = np.vstack([np.zeros(3), np.eye(3)])
        world = self.frame.to_world(steps)
        return self.is_plan and np.allclose(world - world[0], steps, rtol=0, atol=1e-7)

    @cached_property
    def origin(self) -> Floats:
        """The offset of the tick labels, so that a projected plan shows its own coordinates."""
        return self.frame.to_world(np.zeros((1, 3)))[0] if self._is_projected else np.zeros(3)

    @property
    def axis_names(self) -> tuple[str, str, str]:
        if not self.is_plan:
            return "Across", "Up", "Depth"
        return ("x", "y", "z") if self._is_projected else ("East", "North", "Up")

    def __call__(self, points: Floats) -> Floats:
        """Local points in the map's coordinates, as its ticks show them."""
        return points @ self.axes.T + self.origin

    def panels(self, titles: Sequence[str], tallest: float = 4.0) -> tuple[Figure, Any]:
        """A figure of empty maps: side by side, or one over the other for a long, thin survey."""
        (width, height), count = np.ptp(self.corners, axis=0), len(titles)
        rows, columns = (count, 1) if width > 3 * height else (1, count)
        tall = np.clip(0.74 * WIDTH / columns * height / width, 0.8, tallest)
        drawn, panels = figure(rows, columns, rows * (tall + 0.4) + 0.6, sharex=True, sharey=True)
        (left, bottom), (right, top) = self.corners + self.origin[:2]
        for panel, title in zip(panels, titles, strict=True):
            panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", facecolor=NO_DATA)
            panel.set_title(title, fontsize=11)
            panel.set_xlabel(labelled(self.axis_names[0], self.frame.unit), fontsize=9)
            panel.set_ylabel(labelled(self.axis_names[1], self.frame.unit), fontsize=9)
            panel.ticklabel_format(useOffset=False, style="plain")
            panel.xaxis.set_major_locator(MaxNLocator(1 + 6 // columns))
            panel.label_outer()
        return drawn, panels

    def paint(self, panel: Any, points: Floats, values: Floats, **colours: Any) -> Any:
        """Map the values."""
        image = self.image(points, values)
        return panel.imshow(image, origin="lower", extent=self.extent, **colours)

    @property
    def extent(self) -> Floats:
        """The map's left, right, bottom and top, as its ticks show them."""
        return (self.corners + self.origin[:2]).T.ravel()

    def image(self, points: Floats, values: Floats) -> Floats:
        """Rows of pixels from the bottom up, each the median of its three nearest points."""
        places, sides = points @ self.axes[:2].T, np.ptp(self.corners, axis=0)
        columns, rows = (
            np.maximum(MAP_PIXELS * sides / np.sqrt(sides.prod()), 2).clip(2, 900).astype(int)
        )
        image = np.full(rows * columns, np.nan)
        if len(places) > 8:
            tree, shares = Tree(places), np.indices((rows, columns))[::-1].reshape(2, -1).T + 0.5
            usual = np.quantile(tree.nearest(sample(places, 1000), 6)[0][:, -1], 0.9)
            distance, near = tree.nearest(self.corners[0] + shares * sides / [columns, rows], 3)
            covered = distance[:, 0] < max(usual, sides[0] / columns)
            image[covered] = np.sort(values[near[covered]], axis=1)[:, 1]
        return image.reshape(rows, columns)


def colour_bar(drawn: Figure, image: Any, panels: Any, label: str, extend: str = "both") -> Any:
    bar = drawn.colorbar(image, ax=panels, extend=extend, shrink=0.9, aspect=28, pad=0.02)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return bar


def mark(panel: Any, place: Floats, label: str) -> None:
    """Label a place, given in the map's coordinates."""
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "#444", "lw": 0.5, "alpha": 0.9}
    panel.plot(*place[:2], "k.", ms=4, scalex=False, scaley=False)
    panel.annotate(label, place[:2], (4, 4), textcoords="offset points", fontsize=8, bbox=box)


def label_places(panel: Any, places: Floats, names: Sequence[str]) -> None:
    """Write the user's names beside places: never as maths, and only if the font has them."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    box = {"boxstyle": "round,pad=0.1", "fc": "white", "lw": 0, "alpha": 0.7}
    style = {"textcoords": "offset points", "fontsize": 8, "parse_math": False, "in_layout": False}
    middle = np.mean(panel.get_xlim())
    for place, name in zip(places, names, strict=True):
        if all(ord(letter) in letters for letter in name):
            text = name if len(name) <= 20 else f"{name[:19]}…"
            offset, side = ((6, 5), "left") if place[0] < middle else ((-6, 5), "right")
            panel.annotate(text, place, offset, ha=side, bbox=box, **style)
