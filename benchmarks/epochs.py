"""`multiscan` on many epochs and on large files.

python benchmarks/epochs.py beaches [--seeds 5]
python benchmarks/epochs.py size FOLDER [--files 20] [--points 5000000]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import cases
import numpy as np
from scipy import ndimage

import registration as reg
from registration.core.motion import translation

COPY = """
import sys, laspy
for path in sys.argv[2:]:
    laspy.read(path).write(sys.argv[1])
"""
COMMAND = "import sys; from registration.cli.main import main; sys.exit(main(sys.argv[1:]))"


def worst(transforms, given, truth) -> str:
    """The worst epoch's RMS error in plan and in height, less the offset that all share."""
    misses = [
        (xyz if move is None else move.move(xyz)) - true
        for move, xyz, true in zip(transforms, given, truth, strict=True)
    ]
    offset = np.mean([miss.mean(axis=0) for miss in misses], axis=0)
    squares = np.array([np.mean((miss - offset) ** 2, axis=0) for miss in misses])
    plan, height = np.sqrt(squares[:, :2].sum(axis=1).max()), np.sqrt(squares[:, 2].max())
    return f"{plan:.2f} m in plan, {height:.3f} m in height"


def beaches(seeds: int) -> None:
    """Six drone DSMs of a beach, each displaced by up to 2 m. The truth is as published."""
    paths = sorted((cases.DATA / "survey-pairs/victoria-beaches").glob("*.tif"))
    dems = [reg.read(path) for path in paths]
    truth = [dem.xyz[::50] for dem in dems]
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        shifts = rng.normal(size=(len(dems), 3))
        shifts *= rng.uniform(1, 2, (len(dems), 1)) / np.linalg.norm(shifts, axis=1)[:, None]
        moved = [reg.Affine(translation(s)).apply(d) for s, d in zip(shifts, dems, strict=True)]
        given = [xyz + shift for xyz, shift in zip(truth, shifts, strict=True)]
        result = reg.multiscan(moved)
        print(f"seed {seed}: {result}, {len(result.loops)} loops")
        print("  together:", worst([scan.transform for scan in result.scans], given, truth))
        for method in ("auto", "nuth-kaab"):
            fits = [reg.align(moved[0], dem, method=method).transform for dem in moved[1:]]
            print(f"  each to the first, by {method}:", worst([None, *fits], given, truth))


def make_files(folder: Path, files: int, count: int) -> None:
    """Squares of fractal terrain, five to a row, that overlap by 40% and are each up to 1 m out."""
    rng, side, columns = np.random.default_rng(0), int((count / 10) ** 0.5), 5
    corners = 0.6 * side * np.array([divmod(k, columns) for k in range(files)])
    shape = tuple(corners.max(axis=0).astype(int) + side + 2)
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(shape[1]), np.fft.fftfreq(shape[0])))
    spectrum = np.fft.rfft2(rng.standard_normal(shape)) / (frequency + 1 / 300) ** 2
    height = np.fft.irfft2(spectrum, shape)
    height *= 0.3 / np.gradient(height, axis=0).std()
    shifts = rng.uniform(-0.57, 0.57, (files, 3)) * (np.arange(files) > 0)[:, None]
    folder.mkdir(parents=True, exist_ok=True)
    for number, (corner, shift) in enumerate(zip(corners, shifts, strict=True)):
        xy = rng.uniform(0, side, (count, 2))
        xy = xy[np.argsort(xy[:, 1].astype(int) * side + xy[:, 0])] + corner
        z = ndimage.map_coordinates(height, xy.T, order=1) + rng.normal(0, 0.03, count)
        xyz = np.c_[xy, z] + [500_000, 5_000_000, 1000] + shift
        cases.write_las(folder / f"{number:03}.laz", xyz, 1e-3)
    np.savetxt(folder / "shifts.dat", shifts)


def measured(name: str, *arguments: object) -> tuple[float, float]:
    """Run Python in a process of its own. Returns its wall-clock and its CPU time."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    print(f"{name}: {wall:.1f} s, {cpu:.1f} s of CPU, {usage.ru_maxrss / 1e6:.2f} GB", flush=True)
    if status:
        sys.exit(f"{name} failed")
    return wall, cpu


def size(folder: Path, files: int, count: int) -> None:
    """Time a copy by laspy, `multiscan`, and its rerun. The files are made once, and kept."""
    inputs, output = folder / f"{files}x{count}", folder / f"{files}x{count}-joined"
    if not (inputs / "shifts.dat").exists():
        # In another process, since a child's peak memory starts from its parent's.
        measured("making", __file__, "make", inputs, "--files", files, "--points", count)
    paths, report = sorted(inputs.glob("*.laz")), output / "report.json"
    shutil.rmtree(output, ignore_errors=True)
    copy = measured("copy", "-c", COPY, folder / "copy.laz", *paths)
    command = "-c", COMMAND, "multiscan", *paths, "-o", output, "--report", report
    ratios = np.divide(measured("multiscan", *command), copy)
    found = np.array([scan["shift"] for scan in json.loads(report.read_text())["scans"]])
    miss = np.linalg.norm(found + np.loadtxt(inputs / "shifts.dat"), axis=1).max()
    print(
        "{:.1f} times the copy, {:.1f} in CPU time;".format(*ratios), f"{miss:.3f} m out at worst"
    )
    measured("rerun", *command)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["beaches", "size", "make"])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--files", type=int, default=20)
    parser.add_argument("--points", type=int, default=5_000_000)
    options = parser.parse_args()
    if options.study == "beaches":
        beaches(options.seeds)
    elif options.folder is None:
        parser.error("give a folder for the files")
    else:
        {"size": size, "make": make_files}[options.study](
            options.folder, options.files, options.points
        )
