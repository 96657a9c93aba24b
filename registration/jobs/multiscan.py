"""`multiscan`: register many scans to each other, and write them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import PathLike
from registration.core.crs import georeferenced
from registration.core.errors import InputError, UsageError
from registration.core.motion import DOF
from registration.core.options import options_of
from registration.core.types import SurveyLike
from registration.io.data import check_format, check_outputs, make_folder, write
from registration.io.remote.urls import refuse_url
from registration.io.tiles import files_of
from registration.jobs.reports import checked_reports, write_reports
from registration.methods.base import Chain
from registration.methods.factory import create_method, method_options
from registration.multiview.cache import Cache, fingerprint
from registration.multiview.common_crs import in_one_crs
from registration.multiview.inputs import Input, Reading, held_scans, listed, read_inputs
from registration.multiview.loops import loop_results
from registration.multiview.options import MultiscanOptions
from registration.multiview.outcome import edge_results, findings, ranked_groups, scan_results
from registration.multiview.outputs import checked_paths, merged_cloud, paths_of, write_scans
from registration.multiview.pairwise import PairwiseRegistration
from registration.multiview.registration import join
from registration.multiview.result import MultiscanResult, ScanResult
from registration.multiview.scan_set import ScanSet
from registration.multiview.view_graph import ViewGraph
from registration.preparation.coordinates import check_coordinates, frame_notes, with_station
from registration.preparation.pair import Survey
from registration.preparation.selection import Selection, sample_xyz
from registration.quality.reasons import Reason
from registration.runtime.parallel import in_parallel
from registration.runtime.workers import using_workers

CACHE_FOLDER = ".pdalreg-cache"


def multiscan(
    scans: SurveyLike | Iterable[SurveyLike],
    output: PathLike | None = None,
    *,
    merged: PathLike | None = None,
    report: PathLike | Iterable[PathLike] | None = None,
    title: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: object,
) -> MultiscanResult:
    """Register many scans to each other, in any order and any pose, and say what to scan again.

    Parameters
    ----------
    scans : paths, Clouds, Rasters or arrays
        Scans, or epochs of one place, in any CRSs. Or a folder of them, or one file of several.
    output : path, optional
        A folder for each placed scan, moved, with its transform and its PDAL pipeline.
    merged : path, optional
        Where to write all of them as one cloud, with the inspection's dimensions.
    report : path or paths, optional
        Where to write the report, as .json or .html or both.
    title : str, optional
        The report's title.
    workers, scheduler
        Register the pairs on so many local processes, or on the Dask cluster at this address.
    **options
        `method`, `dof`, `datum`, `fixed`, `split_by` and `cache`, and the pairwise method's.

    Returns
    -------
    MultiscanResult
        A scan that belongs nowhere has no matrix and a reason, and the others are still written.

    References
    ----------
    Lu and Milios (1997), https://doi.org/10.1023/A:1008854305733

    Examples
    --------
    >>> reg.multiscan(["fixed.laz", "moving.laz"], "joined")
    <MultiscanResult: 2 of 2 scans placed>
    """
    settings, chain = configured(options)
    refuse_url(output)
    sources, folder = listed(scans), None if output is None else Path(output)
    reports = checked_reports(report)
    if merged is not None:
        check_format(merged)
    with using_workers(workers, scheduler):
        first = chain.steps[0]
        nodata = first.moving_nodata if first.fixed_nodata is None else first.fixed_nodata
        reading = Reading(settings.split_by, first.fixed_crs or first.moving_crs, nodata)
        inputs = read_inputs(sources, reading)
        if merged is not None:
            check_format(merged, inputs[0].cloud.subset(np.arange(0)))
        held = held_scans(inputs, settings.fixed or ())
        has_dem = any(one.is_dem for one in inputs)
        is_free = not held and (settings.datum == "free" if settings.datum else has_dem)
        inputs = in_one_crs(inputs, held, is_free, first)
        of_epochs = has_dem or (is_free and georeferenced(inputs[0].cloud.crs) is not None)
        dof = settings.dof or (None if of_epochs else "rigid")
        cache = settings.cache or (folder and folder / CACHE_FOLDER)
        make_folder(folder)
        files = [*(file for source in sources for file in files_of(source)), *chain.input_files]
        own = checked_paths(inputs, folder, files) if folder else []
        check_outputs([merged, *reports, *own], files)
        make_folder(cache)

        pairwise = PairwiseRegistration(chain, dof, of_epochs)
        result = _fit(inputs, pairwise, held, is_free, Path(cache) if cache else None)
        notes, written, moves = list(result.notes), list(result.scans), []
        for number, (one, scan) in enumerate(zip(inputs, result.scans, strict=True)):
            if folder is not None and scan.transform is not None:
                moves.append((one, scan.transform))
                written[number] = replace(scan, output=str(paths_of(one, folder)[0]))
        if folder is not None:
            notes += write_scans(moves, folder, reading)
    if merged is not None:
        whole = merged_cloud(inputs, result, reading)
        notes += [*whole.notes, *write(whole, merged)]
    result = replace(result, scans=tuple(written), notes=tuple(dict.fromkeys(notes)))

    flags = {"output": output, "merged": merged}
    write_reports(result, reports, inputs, (settings, chain), flags, title=title)
    return result


def configured(options: dict[str, Any]) -> tuple[MultiscanOptions, Chain]:
    """The job's own options, and the pairwise method with the rest."""
    own = options_of(MultiscanOptions)
    settings = MultiscanOptions(**{key: value for key, value in options.items() if key in own})
    rest = {key: value for key, value in options.items() if key not in own}
    if settings.fixed and settings.datum:
        raise UsageError("give fixed or datum, not both")
    if not isinstance(settings.method, str):
        if rest:
            raise UsageError(f"give {', '.join(rest)} to the method itself, or name the method")
        chain = Chain(settings.method.steps)
    else:
        rest |= {"dof": settings.dof or "rigid"} if "dof" in method_options(settings.method) else {}
        chain = create_method(settings.method, **rest)
    for name in ("init", "max_shift"):
        if getattr(chain.steps[0], name) is not None:
            raise UsageError(f"{name} is for a pair of surveys, and multiscan does not take it")
    return settings, chain


def _fit(
    inputs: Sequence[Input],
    pairwise: PairwiseRegistration,
    held: set[int],
    is_free: bool,
    cache: Path | None,
) -> MultiscanResult:
    chain, dof, of_epochs = pairwise.chain, pairwise.dof, pairwise.of_epochs
    selection, surveys, unusable = _surveys(inputs, chain, held)
    numbers = sorted(surveys)
    held = {numbers.index(scan) for scan in held}
    scan_set = ScanSet(selection, [surveys[k] for k in numbers], DOF[dof or "rigid"])
    kept = Cache(cache, scan_set, fingerprint(chain, dof) + " epochs" * of_epochs)
    view_graph = ViewGraph(scan_set, pairwise, kept, held)
    joined = join(view_graph, held, is_free)

    usable = scan_results(
        [inputs[k] for k in numbers], scan_set, joined, held, view_graph.reasons, is_free
    )
    scans, groups = dict(zip(numbers, usable, strict=True)), ranked_groups(joined.groups, held)
    found, dimensions = findings(scan_set, joined, groups[0], numbers, of_epochs)
    groups = [[numbers[k] for k in group] for group in groups]
    for k, reason in unusable.items():
        scans[k] = ScanResult(
            inputs[k].name, inputs[k].file, inputs[k].points, len(groups), reason=reason
        )
        groups.append([k])
    notes = [*(note for one in inputs for note in one.cloud.notes), *selection.notes]
    if dropped := int((~joined.kept).sum()):
        notes.append(f"{dropped} of {len(joined.kept)} scan pairs closed no loop and were dropped.")
    if thinned := sum(not one.is_dem and len(one.cloud) < one.points for one in inputs):
        notes.append(f"The fit and the inspection used an even sample of {thinned} of the scans.")
    if is_free:
        notes.append("No scan was held: the mean of the corrections is zero.")
    within = [e for e in joined.edges if joined.groups[e.fixed] == joined.groups[e.moving]]
    reasons = [_reason(group, scans) for group in groups[1:]]
    return MultiscanResult(
        method=chain.name,
        reasons=tuple(map(str, reasons)),
        codes=tuple(reason.code for reason in reasons),
        notes=tuple(dict.fromkeys(notes)),
        units=selection.frame.unit,
        scans=tuple(scans[k] for k in range(len(inputs))),
        groups=tuple(map(tuple, groups)),
        edges=tuple(edge_results(scan_set, joined, numbers, of_epochs)),
        loops=tuple(loop_results(within, joined.poses, numbers)),
        findings=tuple(found),
        work={"searched": view_graph.searches, "reused": kept.reused},
        dimensions=dimensions,
    )


def _surveys(
    inputs: Sequence[Input], chain: Chain, held: set[int]
) -> tuple[Selection, dict[int, Survey], dict[int, str]]:
    """Each scan's usable points, or why it has too few. That stops the job only for a held scan."""
    first = chain.steps[0]
    clouds = [with_station(one.cloud, first.viewpoint and first.viewpoint[:3]) for one in inputs]
    # Scans of one size are told apart by content, so that the order of files changes nothing.
    largest = max(clouds, key=lambda data: (len(data), np.nansum(data.xyz[:1000])))
    check_coordinates(largest, sample_xyz(largest), "--fixed-crs")
    selection = Selection(largest, largest, first)
    if selection.frame.is_projected:
        raise InputError(
            f"{largest.name}: is in degrees at a pole or the antimeridian, "
            "where no matrix can move a scan; project the scans first"
        )
    selection.notes += frame_notes(selection.frame)

    def prepared(number: int) -> Survey | str:
        try:
            survey = selection.survey(clouds[number])
        except InputError as error:
            if number in held:
                raise
            return f"It cannot be used: {str(error).removeprefix(f'{clouds[number].name}: ')}."
        return survey if survey.surface.spacing > 0 else "Its points have no spread."

    found = dict(enumerate(in_parallel(prepared, range(len(clouds)))))
    surveys = {k: one for k, one in found.items() if isinstance(one, Survey)}
    if not surveys:
        raise InputError(f"{inputs[0].name}: {found[0]}")
    return selection, surveys, {k: one for k, one in found.items() if isinstance(one, str)}


def _reason(group: Sequence[int], scans: dict[int, ScanResult]) -> Reason:
    names = ", ".join(scans[k].name for k in group)
    if len(group) == 1:
        return Reason.of("not-placed", f"{names} was not placed. {scans[group[0]].reason}")
    return Reason.of("separate-group", f"{names} fit each other but not the rest.")
