"""How well `change` tells change from noise, on real lidar and DEMs: `python benchmarks/change.py`.

Each strip's pulses are dealt to two clouds, and each DEM's cells to two DEMs. They are compared as
they are, and then with mounds of a known volume on the second.
"""

import argparse

import cases
import numpy as np
import shapely
from scipy.spatial import KDTree

import registration as reg

HEIGHT = 0.5
#: The height at a share of the radius, and the volume as a share of the cylinder's.
SHAPES = {
    "dome": (lambda r: np.sqrt(1 - r**2), 2 / 3),
    "bell": (lambda r: np.cos(np.pi * r / 2) ** 2, 1 / 2 - 2 / np.pi**2),
    "slab": (np.ones_like, 1.0),
}


def open_ground(xyz: np.ndarray, labels: np.ndarray, radius: float, rng: cases.Rng):
    """A place with nothing but ground within the radius and a margin. None if there is none."""
    low, high = xyz[:, :2].min(axis=0) + radius + 1, xyz[:, :2].max(axis=0) - radius - 1
    places = rng.uniform(low, high, (3000, 2))
    clear = KDTree(xyz[~np.isin(labels, (2, 3)), :2]).query(places)[0] > radius + 0.5
    ring = radius * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    covered = KDTree(xyz[labels == 2, :2]).query(places[:, None] + ring)[0].max(axis=1) < 1
    return next(iter(places[clear & covered]), None)


def with_mound(xyz: np.ndarray, centre: np.ndarray, radius: float, shape: str):
    """The raised points, how far each was raised, and the true volume."""
    profile, share = SHAPES[shape]
    from_centre = np.linalg.norm(xyz[:, :2] - centre, axis=1) / radius
    rise = HEIGHT * profile(np.minimum(from_centre, 1)) * (from_centre < 1)
    return xyz + np.outer(rise, [0, 0, 1]), rise, share * np.pi * radius**2 * HEIGHT


def strips(rng: cases.Rng) -> None:
    for path in sorted(cases.DATA.glob("ign-strips/*.laz")):
        (fixed, _), (moving, attributes) = cases.split_strip(path, rng)
        still = reg.change(fixed, moving)
        print(
            f"{path.stem[:24]}: {still.significant:.1%} significant with no change, in "
            f"{len(still.features)} features; net {still.total.net.volume:+.1f} "
            f"± {still.total.net.error:.1f}"
        )
        if still.settings["radius"] > 2:  # Too sparse to show the mounds that would fit in it.
            continue
        for shape in SHAPES:
            for radius in (8, 6, 5, 4, 3, 2):
                centre = open_ground(moving, attributes["classification"], radius, rng)
                if centre is not None:
                    break
            else:
                continue
            raised, rise, truth = with_mound(moving, centre, radius, shape)
            result = reg.change(fixed, raised, polygons=shapely.Point(centre).buffer(radius + 2))
            share = result.data.attributes["Significant"][rise > 0].mean()
            found, own = (volumes.deposited for volumes in (result.total, *result.polygons))
            print(
                f"  {shape} of {radius} m, {truth:.1f} m3: {share:.0%} significant; the volume is "
                f"out by {found.volume / truth - 1:+.1%} ± {found.error / truth:.1%}, and in its "
                f"polygon by {own.volume / truth - 1:+.1%}"
            )


def dems(rng: cases.Rng) -> None:
    """Also how often the net volume of an unchanged square is within its stated error."""
    for name in ("IGM_1954.tif", "height_2001.tif", "dem.tif"):
        whole = reg.read(next(cases.DATA.glob(f"*/{name}")))
        halves = []
        for first in (0, 1):
            placement = whole.grid.shifted(whole.grid.steps.sum(axis=1) * (first - 0.5)).placement
            heights = whole.heights[first::2, first::2]
            halves.append(reg.Raster.from_array(heights, placement * [2, 2, 1], whole.crs))
        cell, places = abs(halves[1].grid.steps[0, 0]), rng.choice(halves[1].xyz[:, :2], 200)
        squares = shapely.buffer(
            shapely.points(places), cell * rng.uniform(2, 25, 200), cap_style="square"
        )
        result = reg.change(*halves, polygons=squares)
        within = np.mean([abs(one.net.volume) < one.net.error for one in result.polygons])
        print(
            f"{name}: {result.significant:.1%} significant with no change, in "
            f"{len(result.features)} features; {within:.0%} of 200 squares within their error"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draw", type=int, default=0)
    draw = parser.parse_args().draw
    for study in (strips, dems):
        study(np.random.default_rng(draw))
