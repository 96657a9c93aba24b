"""Strip adjustment on real and simulated flights: `python benchmarks/flights.py --help`."""

import argparse
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import cases
import numpy as np
import score
from scipy.spatial import KDTree

import registration as reg
from registration.core.robust import Z95, nmad
from registration.jobs.synthetic_flight import parallel_lines, simulate_flight, write_sbet

KILOMETRE = "ign-strips/test_semis_2021_0382_6565_LA93_IGN69.laz"


def gap(a: np.ndarray, b: np.ndarray) -> float:
    """The NMAD of b's distances from a's planes, about zero, where those are smooth.

    It is written apart from the library, so that it shares no fault with it.
    """
    b = b[:: 1 + len(b) // 40_000]
    distance, near = KDTree(a).query(b, 8)
    around = a[near] - (centres := a[near].mean(axis=1))[:, None]
    variances, axes = np.linalg.eigh(around.transpose(0, 2, 1) @ around)
    across = np.einsum("ni,ni->n", b - centres, axes[:, :, 0])
    is_over = distance[:, 0] ** 2 - across**2 < variances[:, 1] / 4
    across = across[is_over & (variances[:, 0] < 0.05 * variances[:, 1])]
    return nmad(np.append(across, -across)) if len(across) > 500 else np.nan


def parts(cloud: reg.Cloud) -> list[np.ndarray]:
    ids = cloud.attributes["PointSourceId"]
    return [cloud.xyz[ids == one] for one in np.unique(ids)]


def joined(paths: list) -> reg.Cloud:
    clouds = [reg.read(path) for path in paths]
    names = set.intersection(*(set(one.attributes) for one in clouds))
    attributes = {name: np.concatenate([one.attributes[name] for one in clouds]) for name in names}
    return reg.Cloud(np.vstack([one.xyz for one in clouds]), attributes, clouds[0].crs)


def published() -> None:
    """Each pair's gap as published, after the joint adjustment, and after `align` on it alone."""
    tiles = sorted(cases.DATA.glob("ign-strips/*.laz"))
    ahn = sorted(cases.DATA.glob("survey-pairs/ahn3-strips/*.laz"))
    for paths in [ahn, *([tile] for tile in tiles), tiles[:3]]:
        cloud = joined(paths)
        result = reg.strips(cloud, model="auto")
        given, adjusted = parts(cloud), parts(result.transform.apply(cloud))
        print(
            f"{paths[0].stem} and {len(paths) - 1} more: {result.model}, accepted {result.accepted}"
        )
        for a, b in combinations(range(len(given)), 2):
            alone = reg.align(given[a], given[b]).transform.apply(given[b])
            gaps = gap(given[a], given[b]), gap(adjusted[a], adjusted[b]), gap(given[a], alone)
            print("  published {:.4f}, jointly {:.4f}, pairwise {:.4f} m".format(*gaps))


def spoilt(cloud: reg.Cloud, rng: cases.Rng, by_place: bool = False) -> reg.Cloud:
    """Each strip displaced, and bent by a wave in time or in northing, in random directions."""
    xyz, ids, times = (
        cloud.xyz.copy(),
        cloud.attributes["PointSourceId"],
        cloud.attributes["GpsTime"],
    )
    times = cloud.xyz[:, 1] if by_place else times
    for rows in (ids == one for one in np.unique(ids)):
        along = (times[rows] - times[rows].min()) / np.ptp(times[rows])
        wave = np.sin(2 * np.pi * (rng.uniform(0.5, 2) * along + rng.random()))
        a, b = (one / np.linalg.norm(one) for one in rng.normal(size=(2, 3)))
        xyz[rows] += 0.3 * a + 0.25 * np.outer(wave, b)
    return replace(cloud, xyz=xyz)


def bent() -> None:
    cloud = reg.read(cases.DATA / KILOMETRE)
    usual = gap(*parts(cloud))
    for draw in range(args.draw, args.draw + 8):
        given = spoilt(cloud, np.random.default_rng(draw), by_place=draw % 2 == 1)
        result = reg.strips(given, model="auto")
        before, after = (gap(*parts(one)) / usual for one in (given, result.transform.apply(given)))
        print(
            f"bent: {before:.2f} to {after:.2f} times {usual:.4f} m; "
            f"{result.model}, accepted {result.accepted}"
        )


def boresight() -> None:
    """The gap here is the median distance from the second pass to the nearest of the first."""
    for site in ("Truck", "Tent"):
        paths = sorted(cases.DATA.glob(f"survey-pairs/uav-boresight/{site}*.laz"))
        result, clouds = reg.strips(paths, model="boresight"), [reg.read(path) for path in paths]
        before, after = (
            np.median(KDTree(a.xyz).query(b.xyz)[0])
            for a, b in (clouds, map(result.transform.apply, clouds))
        )
        print(
            f"{site}: {before:.3f} to {after:.4f} m; accepted {result.accepted}; {result.boresight}"
        )


def simulated() -> None:
    """How often each 95% interval holds the truth. Shifts are about their mean, as the datum is."""
    covered, errors, models = {"shift": [], "rigid": [], "boresight": []}, {}, []
    for draw in range(args.draw, args.draw + args.count):
        rng = np.random.default_rng(draw)
        flight = simulate_flight(draw, boresight=(angles := rng.normal(0, 0.2, 3)))
        with tempfile.TemporaryDirectory() as folder:
            write_sbet(flight.trajectory, flight.cloud.crs, path := f"{folder}/flight.sbet")
            found = reg.strips(flight.cloud, trajectory=path).boresight
        misses = np.array([found[name] for name in found["sigma"]]) - angles
        covered["boresight"] += list(np.abs(misses) < Z95 * np.array([*found["sigma"].values()]))
        errors.setdefault("boresight", []).extend(misses)

        strips = np.unique(flight.cloud.attributes["PointSourceId"], return_inverse=True)[1]
        shifts = rng.normal(0, 0.15, (3, 3))
        given = replace(flight.cloud, xyz=flight.truth + shifts[strips])
        for model in ("shift", "rigid"):
            result = reg.strips(given, model=model)
            misses = np.array([one.shift for one in result.strips]) + shifts
            misses -= misses.mean(axis=0)
            sigmas = np.array([one.sigma.shift for one in result.strips])
            covered[model] += list((np.abs(misses) < Z95 * sigmas).ravel())
            errors.setdefault(model, []).extend(misses.ravel())
        if draw % 3 == 0:
            right = replace(flight.cloud, xyz=flight.truth)
            models.append(tuple(reg.strips(one, model="auto").model for one in (given, right)))
    for model, hits in covered.items():
        rms = np.sqrt(np.mean(np.square(errors[model])))
        print(f"{model}: {np.mean(hits):.1%} of {len(hits)} covered, RMS error {rms:.2g}")
    print("auto, on shifted strips and on right ones:", Counter(models))


COPY = """
import laspy, sys
for path in sys.argv[2:]:
    laspy.read(path).write(sys.argv[1])
"""


def large_flight(folder: Path, count: int) -> list[Path]:
    paths = [folder / f"{number}.laz" for number in range(1, count + 1)]
    for number, (line, path) in enumerate(
        zip(parallel_lines(count, 2000, 300), paths, strict=True), 1
    ):
        if not path.exists():
            cloud = simulate_flight(number, [line], 5_000_000, height=300, speed=50).cloud
            ids = {"PointSourceId": np.full(len(cloud), number, np.uint16)}
            shift = np.random.default_rng(number).normal(0, 0.1, 3)
            reg.write(replace(cloud.with_attributes(ids), xyz=cloud.xyz + shift), path)
    return paths


def large() -> None:
    """Strips of 5 million points, each displaced, beside a copy of them by laspy."""
    with tempfile.TemporaryDirectory() as folder:
        paths = large_flight(Path(args.keep or folder), args.count)
        for some in (paths[: len(paths) // 4], paths):
            output = f"{folder}/out{len(some)}"
            ours = score.measured(
                [sys.executable, "-m", "registration", "strips", *some, "-o", output]
            )
            copy = score.measured([sys.executable, "-c", COPY, f"{folder}/copy.laz", *some])
            print(f"{len(some)} files: {ours}; the copy: {copy}", flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (published, bent, boresight, simulated, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--draw", type=int, default=0)
    parser.add_argument("--count", type=int, default=20, help="of simulated flights, or of files")
    parser.add_argument("--keep", metavar="FOLDER", help="where the large flight is kept")
    args = parser.parse_args()
    for name in args.studies:
        studies[name]()
