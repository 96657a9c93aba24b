"""Fits to control, targets and altimetry: `python benchmarks/control.py --help`.

The control is drawn from a tile's own ground points, with noise added, so it is split data.
"""

import argparse
import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import cases
import numpy as np
from scipy.spatial.transform import Rotation

import registration as reg
from registration.core.control import ControlPoints
from registration.core.motion import translation
from registration.core.robust import Z95
from registration.io.control import read_control
from registration.preparation.control import in_crs_of

WOODED = (
    "ign-strips/test_data_77055_627760_LA93_IGN69.laz",
    "ign-strips/test_data_77050_627755_LA93_IGN69.laz",
)
MOUNTAIN = "als-terrain/hexbin-crop.las"
XDEM = """
import json, sys, geopandas, numpy, xdem
points, dem = numpy.load(sys.argv[1]), xdem.DEM(sys.argv[2])
dem.data.data[dem.data.mask] = numpy.nan  # It would interpolate the nodata value.
places = geopandas.points_from_xy(*points.T[:2])
frame = geopandas.GeoDataFrame({"z": points[:, 2]}, geometry=places, crs=dem.crs)
fit = xdem.coreg.NuthKaab(subsample=1).fit(frame, dem, z_name="z", random_state=0)
print(json.dumps(fit.to_matrix()[:3, 3].tolist()))
"""


def on_ground(
    name: str, draws: int, shift: list[float], count: int = 20, bare: bool = False
) -> None:
    """The control is taken out of the tile, given 2 cm of noise, and one point is 10 m out."""
    tile, rows = reg.read(cases.DATA / name), []
    ground = np.flatnonzero(tile.attributes["Classification"] == 2)
    for draw in range(draws):
        rng = np.random.default_rng(draw)
        chosen = rng.choice(ground, count, replace=False)
        xyz = tile.xyz[chosen] + shift + np.outer(rng.normal(0, 0.02, count), [0, 0, 1])
        xyz[0, 2] += 10
        rest = tile.subset(np.setdiff1d(np.arange(len(tile)), chosen))
        result = reg.Auto().fit(ControlPoints(xyz), replace(rest, attributes={}) if bare else rest)
        error, points = result.shift - shift, result.control.points
        is_covered = abs(error[2]) < Z95 * result.sigma.shift[2]
        sound = sum(one.blunder for one in points[1:])
        found = (
            result.accepted,
            len(result.held) < 5,
            is_covered,
            not points[0].used,
            points[0].blunder,
            sound,
        )
        rows.append([*found, abs(error[2]), np.hypot(*error[:2])])
    accepted, freer, covered, left_out, named, sound, height, plan = np.transpose(rows)
    print(
        f"{Path(name).stem[:24]}{', unclassified' * bare}, {count} points, shift {shift}: accepted "
        f"{accepted.mean():.0%}, not only height {freer.mean():.0%}, covered {covered.mean():.1%}, "
        f"blunder unused {left_out.mean():.0%}, named {named.mean():.0%}, sound points named "
        f"{sound.sum():.0f}; height error median {np.median(height):.3f} max {height.max():.3f}; "
        f"plan error median {np.median(plan):.3f} max {plan.max():.3f}"
    )


def on_targets(draws: int, count: int) -> None:
    """Simulated targets with 3 mm of noise, of which one is 0.3 m out."""
    covered, named, sound = [], [], 0
    for draw in range(draws):
        rng = np.random.default_rng(draw)
        surveyed, turn = rng.uniform(-20, 20, (count, 3)) * [1, 1, 0.2], Rotation.random(rng=rng)
        measured = turn.apply(surveyed + rng.normal(0, 0.003, (count, 3)))
        measured[0, 0] += 0.3
        names = {"Name": np.arange(count).astype(str)}
        result = reg.Auto().fit(ControlPoints(surveyed, names), ControlPoints(measured, names))
        error = result.centroid + result.shift - turn.inv().apply(result.centroid)
        covered += list(np.abs(error) < Z95 * result.sigma.shift)
        named.append(result.control.points[0].blunder)
        sound += sum(one.blunder for one in result.control.points[1:])
    print(
        f"{count} targets: covered {np.mean(covered):.1%}, "
        f"blunder named {np.mean(named):.0%}, sound ones {sound}"
    )


def on_altimetry(peer: str | None) -> None:
    """The truth is unknown, so each fit is compared with that of the DEM as published."""
    folder = cases.DATA / "survey-pairs/jan-mayen-icesat2"
    dem = reg.read(folder / "GlacierDEMJanMayen.tif")
    angles = np.radians(np.arange(0, 360, 45))
    displacements = np.vstack(
        [[0, 0, 0], np.c_[50 * np.cos(angles), 50 * np.sin(angles), np.full(8, 10)]]
    )
    dems = [reg.Affine(translation(one)).apply(dem) for one in displacements]
    for path in (*folder.glob("ATL06*.h5"), folder / "aoiPointsJanMayen.gpkg"):
        points = in_crs_of(read_control(path), dem)
        results = [reg.align(points, one) for one in dems]
        shifts = {"pdalreg": [one.shift for one in results]}
        if peer:
            shifts["xDEM"] = [xdem_shift(peer, points, one) for one in dems]
        print(
            f"{path.name}: {results[0].control.count} points, interval "
            f"{(Z95 * results[0].sigma.shift).round(1)}, "
            f"accepted {sum(one.accepted for one in results)} of {len(results)}"
        )
        for tool, found in shifts.items():
            misses = np.linalg.norm((found + displacements - found[0])[1:], axis=1)
            print(f"  {tool}: as published {np.round(found[0], 1)}; misses {misses.round(1)} m")


def xdem_shift(peer: str, points: ControlPoints, dem: reg.Raster) -> np.ndarray:
    """NaN where xDEM gives up. It gets only the points that lie on the DEM."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(
            table := f"{folder}/points.npy",
            points.xyz[np.isfinite(dem.heights_at(points.xyz) - points.xyz[:, 2])],
        )
        reg.write(dem, path := f"{folder}/dem.tif")
        done = subprocess.run([peer, "-c", XDEM, table, path], capture_output=True)
    return (
        np.full(3, np.nan)
        if done.returncode
        else np.array(json.loads(done.stdout.splitlines()[-1]))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--peer-python", help="a Python that has xDEM")
    given = parser.parse_args()
    for wooded in WOODED:
        on_ground(wooded, given.draws, [0, 0, 0.25])
        on_ground(wooded, given.draws // 5, [0, 0, 0.25], bare=True)
    on_ground(MOUNTAIN, given.draws // 2, [0, 0, 0.25])
    on_ground(MOUNTAIN, given.draws // 2, [1.5, -1, 0.25])
    for targets in (4, 6, 12):
        on_targets(given.draws, targets)
    on_altimetry(given.peer_python)
