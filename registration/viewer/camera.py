"""Where the first view is from, what it holds, and how it is lit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from registration.core.arrays import Floats, bounds
from registration.core.robust import nmad
from registration.geometry.planes import principal_axes
from registration.geometry.sampling import sample
from registration.report.scene import Layer

#: Degrees: the bearing of the eye clockwise from +Y, and its height above the horizon.
Direction = tuple[float, float]
OVER_GROUND, OVER_OBJECT, BESIDE_OBJECT = 50.0, 75.0, 20.0
MARGIN = 1.06
#: Right, up and towards the eye. From the upper left, as on a shaded map.
LIGHT = np.array([-0.6, 0.48, 0.64])


@dataclass(frozen=True, eq=False)
class Camera:
    """A parallel view, in the scene's local frame.

    Attributes:
        axes: The rows point right, up and towards the eye.
        size: Of the data along each of them.
    """

    axes: Floats
    centre: Floats
    size: Floats

    @classmethod
    def framing(cls, layers: Sequence[Layer], direction: Direction | None = None) -> Camera:
        bearing, height = np.radians(direction or _best_direction(layers[0]))
        right = np.array([-np.cos(bearing), np.sin(bearing), 0])
        eye = np.append(
            np.cos(height) * np.array([np.sin(bearing), np.cos(bearing)]), np.sin(height)
        )
        axes = np.array([right, np.cross(eye, right), eye])
        low, high = bounds(np.vstack([layer.bulk for layer in layers]) @ axes.T)
        size = np.maximum(high - low, 1e-3 * ((high - low).max() or 1))
        return cls(axes, (low + high) / 2 @ axes, size)

    def pixels_per_unit(self, width: int, height: int) -> float:
        return float(min(width / self.size[0], height / self.size[1]) / MARGIN)

    def half_height(self, layers: Sequence[Layer], aspect: float, field_of_view: float) -> float:
        """At the centre, of a view with perspective that holds these layers."""
        x, y, z = self.axes @ (np.vstack([layer.bulk for layer in layers]) - self.centre).T
        needed = MARGIN * np.maximum(np.abs(x) / aspect, np.abs(y))
        needed += z * np.tan(np.radians(field_of_view / 2))
        return float(max(needed.max(), self.size.min() / 2))

    def shaded(self, layer: Layer, colours: Floats, shade: float) -> Floats:
        """By Lambert's law, on whichever side of the surface faces the light."""
        lit = np.abs(layer.normals @ (LIGHT @ self.axes))
        # The slopes of gentle ground differ little, so their contrast is stretched.
        usual = sample(lit, 5000)
        spread = max(3 * nmad(usual), 0.2)
        darkness = 1 / (1 + 2 * np.exp(3 * (lit - np.median(usual)) / spread))
        return colours * (1 - shade * darkness)[:, None]


def _best_direction(layer: Layer) -> Direction:
    """Ground is seen from the south, and a wall or a statue from its front."""
    points = layer.bulk - layer.bulk.mean(axis=0)
    variances, (thinnest, _, _) = principal_axes(points)
    if abs(thinnest[2]) > 0.7:
        is_ground = layer.cloud.crs is not None or variances[0] < 0.08 * variances[1]
        return 180.0, OVER_GROUND if is_ground else OVER_OBJECT
    # A scan of an object bulges towards the scanner.
    depth = points @ thinnest
    x, y, _ = thinnest * np.copysign(1, -depth @ ((points**2).sum(axis=1) - depth**2))
    return float(np.degrees(np.arctan2(x, y))), BESIDE_OBJECT
