"""The files of a job: each scan moved, its transform and its pipeline, and the merged cloud."""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.crs import parse_crs
from registration.core.raster import Data
from registration.core.station import STATION_DIMENSION
from registration.io.destination import Destination
from registration.io.pipelines import las_writer, python_stage
from registration.io.remote.urls import absolute, is_url
from registration.io.scans import joined_attributes
from registration.io.surveys import whole
from registration.io.tile_outputs import check_tiles, tile_output, write_tiles
from registration.multiview.inputs import Input, Reading, reopened
from registration.multiview.result import MultiscanResult
from registration.preparation.selection import sample_xyz
from registration.runtime.atomic import write_text
from registration.runtime.workers import has_workers, run_tasks
from registration.transforms.base import Transform

SCAN_NUMBER = "ScanNumber"
#: How `write_tiles` begins its note on a file that was already finished, and those on reading one,
#: which the job has already under the file's own name.
SKIPPED, READ = "Skipped 1 of 1 tiles", "the tiles "


def paths_of(one: Input, folder: Path) -> tuple[Path, Path, Path]:
    """The moved scan or its folder of tiles, its transform and its pipeline. COPC becomes LAZ."""
    name = one.name.removesuffix(".copc")
    return tuple(
        folder / f"{name}{end}" for end in (one.suffix, ".transform.json", ".pipeline.json")
    )  # type: ignore[return-value]


def checked_paths(inputs: Sequence[Input], folder: Path, files: Sequence[Any]) -> list[Path]:
    """The files that the scans will have. Tiles are checked here, against the input `files`."""
    paths: list[Path] = []
    for one in inputs:
        output, *others = paths_of(one, folder)
        if one.tiles:
            check_tiles(one.tiles, output, files)
        paths += others if one.tiles else [output, *others]
    return paths


def write_scans(
    moves: Sequence[tuple[Input, Transform]], folder: Path, reading: Reading
) -> list[str]:
    """Write each scan, its transform and its pipeline. Returns notes on what was not kept."""
    files, others, notes = [], [], list[str]()
    for one, transform in moves:
        output, saved, pipeline = paths_of(one, folder)
        transform.save(saved)
        if not one.is_dem:
            stages = _pipeline(one, transform, saved, reading.split_by)
            write_text(pipeline, json.dumps(stages, indent=2) + "\n")
        if one.is_part and reading.split_by is None:
            notes.append(
                "PDAL reads all the scans of a file as one, so give each pipeline its scan."
            )
        is_tile = one.file is not None and not one.tiles and tile_output(one.file, folder) == output
        if one.is_streamed:
            from registration.io.e57.chunked import write_moved_scans

            crs = parse_crs(reading.crs)
            notes += write_moved_scans(one.source, {one.part or 0: transform}, output, crs)
        elif is_tile and not one.is_part and reading.nodata is None:
            files.append((absolute(one.source), transform))
        else:
            others.append((one, transform))

    # Threads would each hold a file, so without workers the files go one by one.
    work = partial(_write_file, folder.absolute(), reading.crs)
    outcomes = run_tasks(work, files) if has_workers() else map(work, files)
    said = [note for own in outcomes for note in own]
    notes += [note for note in said if not note.startswith((SKIPPED, READ))]
    if skipped := sum(note.startswith(SKIPPED) for note in said):
        notes.append(f"Skipped {skipped} of {len(moves)} outputs, which were already finished.")
    surveys = reopened((one for one, _ in others), reading)
    for one, transform in others:
        destination = Destination(paths_of(one, folder)[0], list(one.tiles))
        notes += destination.write(transform, next(surveys))
    return notes


def _write_file(folder: Path, crs: Any, file: tuple[PathLike, Transform]) -> list[str]:
    return write_tiles([file[0]], file[1], folder, crs)


def _pipeline(one: Input, transform: Transform, saved: Path, split_by: str | None) -> list[Any]:
    is_readable = one.file is not None and (not one.is_part or split_by is not None)
    source = one.file or "" if is_readable else "moving.laz"
    if is_readable and not is_url(source):
        source = os.path.abspath(source)  # noqa: PTH100
    stages: list[Any] = [{"tag": "moving", "filename": source}]
    if one.is_part and split_by is not None:
        limits = f"{split_by}[{one.value:.17g}:{one.value:.17g}]"
        stages.append({"type": "filters.range", "limits": limits})
    if isinstance(one.cloud, Cloud) and one.cloud.normals is None and one.reprojection is None:
        matrix = " ".join(repr(float(number)) for number in transform.to_matrix().ravel())
        stages.append({"type": "filters.transformation", "matrix": matrix})
    else:  # PDAL's own stage would neither turn the normals nor reproject.
        stages.append(python_stage("apply", {"transform": str(saved.absolute())}))
    output = saved.absolute().with_name(f"{one.name}.pdal.laz")
    some = sample_xyz(one.cloud)
    some = some if one.reprojection is None else one.reprojection.inverse().move(some)
    return [*stages, las_writer(str(output), transform.move(some))]


def _as_points(data: Data) -> Cloud:
    return data if isinstance(data, Cloud) else data.subset(np.arange(len(data)))


def merged_cloud(inputs: Sequence[Input], result: MultiscanResult, reading: Reading) -> Cloud:
    """The placed scans, numbered from 1 in the order given, with the inspection's dimensions."""
    surveys = reopened(inputs, reading)
    moved = {
        number: scan.transform.apply(_as_points(whole(survey)))
        for number, (survey, scan) in enumerate(zip(surveys, result.scans, strict=True), 1)
        if scan.transform is not None
    }
    clouds = list(moved.values())
    xyz, (attributes, notes) = np.vstack([cloud.xyz for cloud in clouds]), joined_attributes(clouds)
    numbers = np.repeat(np.array(list(moved), np.uint16), [len(cloud) for cloud in clouds])
    attributes |= {SCAN_NUMBER: numbers, **result.dimensions(xyz)}
    stations = tuple(
        replace(cloud.stations[0], source_id=number)
        for number, cloud in moved.items()
        if len(cloud.stations) == 1
    )
    if stations:
        attributes[STATION_DIMENSION] = numbers
    return Cloud(xyz, attributes, clouds[0].crs, "the merged scans", None, tuple(notes), stations)
