"""The terrain methods on real DEMs: published pairs, known errors, and all four pairings."""

from dataclasses import replace

import cases
import numpy as np

import registration as reg
from registration.core.grid import Grid

DEMS = ("nevados-chillan/IGM_1954.tif", "canada-glacier/height_2001.tif", "codem/dem.tif")


def every(dem: reg.Raster, step: int, row: int, column: int) -> reg.Raster:
    """One cell in `step` each way, still in its true place."""
    steps, centre = step * dem.grid.steps, dem.grid.places(np.array([row]), np.array([column]))[0]
    heights = dem.heights[row::step, column::step]
    grid = Grid(np.column_stack([steps, centre - steps.sum(axis=1) / 2]), heights.shape)
    return reg.Raster.from_array(heights, grid, dem.crs)


def raised(dem: reg.Raster, rise: np.ndarray) -> reg.Raster:
    bands = dem.bands.copy()
    bands.flat[dem.cells] += rise
    return replace(dem, bands=bands)


def published_pairs() -> None:
    fixed = reg.read(cases.DATA / "demcompare/srtm_ref.tif")
    for method in ("auto", "nuth-kaab"):
        result = reg.align(
            fixed, cases.DATA / "demcompare/srtm_blurred_and_shifted.tif", method=method
        )
        moved = cases.move(result.matrix, result.centroid) - result.centroid
        east, south = moved[:2] / np.diag(fixed.grid.steps)
        print(f"demcompare: {east:.3f} cells east, {south:.3f} south; {outcome(result)}")

    folder = cases.DATA / "nevados-chillan"
    fixed, glaciers = reg.read(folder / "IGM_1954.tif"), folder / "Nevados_polygons_DGA2000.shp"
    for method in ("auto", "nuth-kaab", "nuth-kaab+tilt"):
        result = reg.align(fixed, folder / "LasTermas_2024.tif", method=method, unstable=glaciers)
        print(f"Las Termas: shift {result.shift.round(1)} m; {outcome(result)}")


def outcome(result: reg.Result) -> str:
    chain = "+".join(step.method for step in result.steps)
    nmads = f"NMAD {result.before.nmad:.2f} to {result.after.nmad:.2f} m"
    return f"{result.method} ran {chain}; accepted {result.accepted}; {nmads}"


def known_errors() -> None:
    """Each error, with an RMS of half a cell, is put on a DEM's odd cells; the even are fixed."""
    for name in DEMS:
        dem = reg.read(cases.DATA / name)
        fixed, clean = every(dem, 2, 0, 0), every(dem, 2, 1, 1)
        x, y, z = ((clean.xyz - clean.xyz.mean(axis=0)) / np.ptp(clean.xyz, axis=0)).T
        errors = {
            "tilt": (reg.Tilt(), x - 0.5 * y),
            "ramp": (reg.Deramp(order=3), x * x + x * y - 2 * y**3),
            "elevation": (reg.Bias(), z + z * z),
            "wave": (
                reg.Bias(by="direction"),
                np.sin(33 * (0.3 * x + y)) + 0.4 * np.cos(71 * (0.3 * x + y)),
            ),
        }
        removed = {}
        for kind, (method, error) in errors.items():
            error *= 0.5 * clean.grid.steps[0, 0] / error.std()
            moving = raised(clean, error)
            result = method.fit(fixed, moving)
            left = result.transform.apply(moving).xyz[:, 2] - clean.xyz[:, 2]
            share = 1 - np.sqrt(np.mean(left**2)) / error.std()
            removed[kind] = f"{share:.1%}" + ("" if result.accepted else " (rejected)")
        print(f"{name}: removed {removed}")


def pairings() -> None:
    """Cells a third of a step apart, where interpolation's errors do not cancel as at a half."""
    for name in DEMS:
        dem = reg.read(cases.DATA / name)
        fixed, moving = every(dem, 3, 0, 0), every(dem, 3, 1, 2)
        cell = fixed.grid.steps[0, 0]
        shift = np.eye(4)
        shift[:3, 3] = np.array([1.7, -2.2, 0.6]) * cell
        moving = reg.Affine(shift).apply(moving)
        found = [
            reg.NuthKaab().fit(a, b).shift / cell
            for a in (fixed, reg.Cloud(fixed.xyz, crs=dem.crs))
            for b in (moving, reg.Cloud(moving.xyz, crs=dem.crs))
        ]
        errors = np.linalg.norm(found + shift[:3, 3] / cell, axis=1).round(3)
        spread = np.linalg.norm(np.ptp(found, axis=0))
        print(f"{name}: errors {errors} cells; the four shifts agree within {spread:.3f}")


if __name__ == "__main__":
    published_pairs()
    known_errors()
    pairings()
