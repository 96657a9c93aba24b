"""Measure time and peak memory beside each peer, and write the table in docs/benchmarks.md.

make bench                                  # every row, on a machine that is otherwise idle
python benchmarks/speed.py large start      # only these; the other rows stay as they are
"""

import argparse
import json
import re
import statistics
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import cases
import large_dems
import laspy
import numpy as np
import score

import registration as reg
from pdal_filters import stage_json

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
TABLE = re.compile(r"(<!-- speed -->\n\|.*\n\|.*\n)((?:\|.*\n)*)")
BIN = Path(sys.executable).parent
OURS = [BIN / "pdalreg"]


def peer(*arguments: str) -> list:
    return [args.peer_python, Path(__file__).with_name("peer.py"), *arguments]


def row(job: str, ours: dict, name: str, theirs: dict, error: str = "") -> str:
    def cost(figures: dict) -> str:
        memory = f", {figures['peak_mb']:,.0f} MB" if "peak_mb" in figures else ""
        return f"{figures['seconds']:.3g} s{memory}"

    ratio = ours["seconds"] / theirs["seconds"]
    return f"| {job} | {cost(ours)} | {name} | {cost(theirs)} | {ratio:.2f} | {error} |"


def in_turn(pairs, work: Path, commands: list[list], extra: tuple = ()) -> list[dict]:
    """Each command on each pair, one after the other. Medians, and the count that is right."""
    runs = [[] for _ in commands]
    for pair in pairs:
        for own, command in zip(runs, commands, strict=True):
            run = score.align(pair, command, list(extra) if command is OURS else [], work)
            own.append(
                (
                    run.seconds,
                    run.peak_mb,
                    error := score.error_of(run, pair),
                    run.accepted and error < pair.tolerance,
                )
            )
    found = []
    for own in runs:
        seconds, memory, errors, right = zip(*own, strict=True)
        found.append(
            {"seconds": statistics.median(seconds), "peak_mb": max(memory)}
            | {"error": f"{sum(right)} of {len(own)} right, {1000 * np.median(errors):.2g} mm"}
        )
    return found


def suite(name: str, work: Path, *more):
    return getattr(cases, name)(cases.DATA, work, np.random.default_rng(args.draw), *more)


def airborne(work: Path) -> list[str]:
    warm = []

    def timed_in_this_process(pairs):
        for number, pair in enumerate(pairs):
            for _ in range(1 if number else 2):
                start = time.perf_counter()
                reg.align(pair.fixed, pair.moving, work / "out.laz")
            warm.append(time.perf_counter() - start)
            yield pair

    peers = [peer(name, "--voxel", "0.25") for name in ("small-gicp", "open3d-icp")]
    ours, gicp, icp = in_turn(timed_in_this_process(suite("airborne", work)), work, [OURS, *peers])
    return [
        row("Airborne tiles", ours, "small_gicp", gicp, ours["error"]),
        row("Airborne tiles", ours, "Open3D ICP", icp),
        row("The same, called in a warm process", {"seconds": np.median(warm)}, "small_gicp", gicp),
    ]


def dems(work: Path) -> list[str]:
    ours, theirs = in_turn(suite("dems", work), work, [OURS, peer("xdem-nuth-kaab")])
    return [row("DEMs", ours, "xDEM", theirs, ours["error"].split(",")[0])]


def objects(work: Path) -> list[str]:
    pairs = (pair for pair in suite("objects", work) if "30%+" in pair.group)
    ours, theirs = in_turn(pairs, work, [OURS, peer("open3d-global", "--voxel", "0.003")])
    return [
        row(
            "Statues in any pose, 30% overlap or more", ours, "Open3D RANSAC", theirs, ours["error"]
        )
    ]


def multiscan(work: Path) -> list[str]:
    ours, theirs = (
        score.multiscan(cases.DATA, np.random.default_rng(args.draw), command, [], work)
        for command in (OURS, peer("open3d-multiway", "--voxel", "0.003"))
    )
    return [
        row(
            f"`multiscan`, {name.split('-')[1]}",
            own,
            "Open3D multiway",
            theirs[name],
            f"seam {own['seam']:.3f}",
        )
        for name, own in ours.items()
    ]


def large(work: Path) -> list[str]:
    (pair,) = suite("large", work)
    ours, copy = in_turn([pair] * 3, work, [OURS, peer("copy")])
    (warped,) = in_turn([pair], work, [OURS], ("--method", "icp+gp"))
    return [
        row("10 million points a side", ours, "Read two files, write one", copy, ours["error"]),
        row("The same by `icp+gp`, with sigmas", warped, "Read two files, write one", copy),
    ]


def growth(work: Path) -> list[str]:
    few, many = (
        in_turn(suite("large", work, count), work, [OURS])[0] for count in (5_000_000, 50_000_000)
    )
    return [row("50 million points a side", many, "Ourselves, on 5 million", few, many["error"])]


def check(work: Path) -> list[str]:
    (pair,) = suite("large", work, 50_000_000)
    points = "\n".join(f"{x},{y},{z}" for x, y, z in pair.truth[:: len(pair.truth) // 100])
    (work / "checkpoints.csv").write_text(f"x,y,z\n{points}")
    read = "import laspy, sys; sum(map(len, laspy.open(sys.argv[1]).chunk_iterator(10**6)))"
    commands = (
        [*OURS, "check", pair.fixed, work / "checkpoints.csv"],
        [sys.executable, "-c", read, pair.fixed],
    )
    ours, theirs = (vars(score.measured(one)) for one in commands)
    return [row("`check`: 100 points on 50 million", ours, "laspy reads it in chunks", theirs)]


def rasters(work: Path) -> list[str]:
    ours = large_dems.measure()
    plain, error = {"seconds": ours["rewrite_seconds"]}, f"{ours['error_cells']:.2g} cell"
    return [row("Two DEMs of 20,000 x 20,000, `nuth-kaab+tilt`", ours, "Rewrite one", plain, error)]


def stage(work: Path) -> list[str]:
    (pair,) = suite("large", work, 1_000_000)
    fixed, moving = str(pair.fixed), str(pair.moving)
    writer = {"filename": str(work / "out.laz")} | {f"offset_{axis}": "auto" for axis in "xyz"}
    found = []
    for stages in (
        [moving, stage_json("icp", fixed=fixed)],
        [fixed, moving, {"type": "filters.icp"}],
    ):
        (work / "job.json").write_text(json.dumps([*stages, writer]))
        found.append(vars(score.measured([BIN / "pdal", "pipeline", work / "job.json"])))
    return [row("Our stage in `pdal`, 1 million a side", found[0], "`filters.icp`", found[1])]


def change(work: Path) -> list[str]:
    """The first tile is run twice, since ours compiles a loop once and then keeps it."""

    def beside(job: str, pairs, radius: float | None = None) -> str:
        runs, apart = [], []
        for pair in pairs:
            reg.align(pair.fixed, pair.moving, work / "aligned.laz")
            used = radius or reg.change(pair.fixed, work / "aligned.laz").settings["radius"]
            flags = ["--radius", used, "--normal-radius", 2 * used, "--max-distance", 5 * used]
            given = [
                "change",
                pair.fixed,
                work / "aligned.laz",
                "--report",
                work / "r.json",
                *flags,
            ]
            tools = {work / "ours.laz": OURS, work / "theirs.laz": peer("py4dgeo")}
            for _ in range(1 if runs or radius else 2):
                done = [score.measured([*tool, *given, "-o", out]) for out, tool in tools.items()]
            runs.append([(run.seconds, run.peak_mb) for run in done])
            own, theirs = (np.array(laspy.read(out)["Distance"]) for out in tools)
            apart.append(np.nanmedian(np.abs(own - theirs)))
        ours, theirs = (
            {"seconds": np.median(seconds), "peak_mb": memory.max()}
            for seconds, memory in np.transpose(runs, (1, 2, 0))
        )
        agreement = f"{1000 * max(apart):.2g} mm from theirs at the median"
        return row(job, ours, "py4dgeo M3C2", theirs, agreement)

    return [
        beside("`change`, airborne tiles", suite("airborne", work)),
        beside("`change`, 10 million points a side", suite("large", work), 1),
    ]


def start(work: Path) -> list[str]:
    """A fit in place compiles no loop, so its first run lacks only Python's bytecode."""
    ours, bare = (
        {"seconds": statistics.median(score.measured(command).seconds for _ in range(9))}
        for command in ([*OURS, "--help"], [sys.executable, "-c", ""])
    )
    (pair,) = islice(suite("airborne", work), 1)
    fresh = [
        "env",
        "-u",
        "PYTHONDONTWRITEBYTECODE",
        f"PYTHONPYCACHEPREFIX={work / 'bytecode'}",
        *OURS,
    ]
    first, later = (vars(score.align(pair, fresh, [], work)) for _ in range(2))
    return [
        row("`pdalreg --help`", ours, "Python doing nothing", bare),
        row("A first run, with no bytecode for any library", first, "The second run", later),
    ]


def record(rows: list[str]) -> None:
    """A row replaces the one with the same job and peer."""
    text = PAGE.read_text(encoding="utf-8")
    lines = [*TABLE.search(text)[2].splitlines(), *rows]
    table = {tuple(line.split("|")[1:4:2]): line + "\n" for line in lines}
    PAGE.write_text(
        TABLE.sub(lambda found: found[1] + "".join(table.values()), text), encoding="utf-8"
    )


if __name__ == "__main__":
    studies = (
        airborne,
        dems,
        objects,
        multiscan,
        large,
        growth,
        check,
        rasters,
        stage,
        change,
        start,
    )
    named = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(named), help=", ".join(named))
    parser.add_argument("--draw", type=int, default=0)
    parser.add_argument("--peer-python", default=sys.executable, help="where the peers are")
    args = parser.parse_args()
    for name in args.rows:
        with tempfile.TemporaryDirectory() as folder:
            print(*(rows := named[name](Path(folder))), sep="\n", flush=True)
        record(rows)
