"""`strips`: measure a survey's flight strips, or adjust them and write them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from registration.core.arrays import PathLike
from registration.core.errors import OutputError, UsageError
from registration.core.options import files_named, options_of, refuse_unknown
from registration.core.types import Paths, SurveyLike
from registration.io.control import read_control
from registration.io.data import check_outputs, is_geotiff, is_path, make_folder, write
from registration.io.remote.urls import refuse_url
from registration.io.tile_outputs import check_tiles, tile_output, write_tiles
from registration.jobs.reports import checked_reports, write_reports
from registration.multiview.inputs import listed
from registration.multiview.strips.flight import Flight, Tiles
from registration.multiview.strips.options import StripsOptions
from registration.multiview.strips.outcome import strips_result, tied
from registration.multiview.strips.result import StripsResult
from registration.multiview.strips.separation import swath_separation
from registration.preparation.control import in_crs_of
from registration.runtime.parallel import one_blas_thread
from registration.runtime.remedies import remedy
from registration.runtime.workers import using_workers
from registration.transforms import storage

CORRECTIONS = "corrections.npz"


def strips(
    tiles: SurveyLike | Iterable[SurveyLike],
    output: PathLike | None = None,
    *,
    report: Paths | None = None,
    title: str | None = None,
    save: PathLike | None = None,
    separation: PathLike | None = None,
    force: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: object,
) -> StripsResult:
    """Measure how well a survey's flight strips agree, and adjust them all at once.

    With no `output`, `save`, `model` or `control`, they are only measured.

    Parameters
    ----------
    tiles : paths, Clouds or arrays
        Any number of files of one survey, or a folder or a glob of them.
    output : path, optional
        A folder for each file under its own name, corrected, and for `corrections.npz`.
    report : path or list of paths, optional
        Where to write the report, as .json or .html.
    title : str, optional
        The report's heading.
    save : path, optional
        Where else to write the corrections, which `apply` takes.
    separation : path, optional
        Where to write the swath-separation GeoTIFF, after any adjustment. A measurement with a
        report has one beside that.
    force : bool
        Write the outputs even when the result is rejected.
    workers, scheduler
        As for `align`.
    **options
        Those of ``pdalreg strips``, such as `model`, `trajectory` and `control`.

    Returns
    -------
    StripsResult

    References
    ----------
    Glira, Pfeifer, Briese and Ressl (2015). A correspondence framework for ALS strip adjustments
    based on variants of the ICP algorithm.

    Examples
    --------
    >>> result = reg.strips("strips.laz", "adjusted", model="shift")
    >>> all(pair.after.rmse < pair.before.rmse for pair in result.pairs)
    True
    """
    refuse_unknown(options, options_of(StripsOptions), "option")
    settings = StripsOptions(**options)  # type: ignore[arg-type]
    refuse_url(output)
    sources, reports = listed(tiles), checked_reports(report)
    model = _model(settings, output is not None or save is not None)
    if separation is None and model is None and reports:
        separation = Path(reports[0]).with_name(f"{Path(reports[0]).stem}-separation.tif")
    saved = [path for path in (save, output and Path(output) / CORRECTIONS) if path]
    _check_outputs(sources, output, saved, separation, reports, files_named(settings))

    with using_workers(workers, scheduler), one_blas_thread():
        survey, control = Tiles.of(sources, settings.crs), None
        if settings.control is not None:
            control = read_control(
                settings.control, settings.control_crs, settings.height_field, settings.columns
            )
            control = in_crs_of(control, survey.as_one)
        flight = Flight.read(survey, settings.split_by, settings.classes, settings.keep_flagged)
        result = strips_result(flight, settings, model)
        if control is not None:
            result = tied(result, flight, control, settings)
        if (transform := result.transform) is not None and (result.accepted or force):
            if output is not None:
                notes = write_tiles(sources, transform, output, settings.crs)
                result = replace(result, notes=(*result.notes, *notes))
            for path in saved:
                transform.save(path)

    if output is not None and any(
        Path(output) in Path(one).parents for one in (*reports, separation or ".")
    ):
        make_folder(output)
    has_page = any(Path(path).suffix.lower() != ".json" for path in reports)
    states = (
        {"Before": None}
        if result.transform is None
        else {"Before": None, "After": result.transform}
    )
    wanted = list(states) if has_page else list(states)[-1:] * (separation is not None)
    images = {name: swath_separation(flight, states[name]) for name in wanted}
    if separation is not None:
        write(images[wanted[-1]].image, separation)
        result = replace(result, separation=str(separation))
    flags = {name: getattr(settings, name) for name in options}
    write_reports(result, reports, flight, images, (sources, output), flags, title=title)
    return result


def _model(settings: StripsOptions, is_written: bool) -> str | None:
    if settings.trajectory is not None and settings.model not in (None, "boresight"):
        raise UsageError(remedy("--trajectory is for --model boresight"))
    if settings.trajectory is not None:
        return "boresight"
    return settings.model or ("auto" if is_written or settings.control is not None else None)


def _check_outputs(
    sources: list,
    folder: PathLike | None,
    saved: list,
    separation: PathLike | None,
    reports: list,
    others: list,
) -> None:
    if separation is not None and not is_geotiff(separation):
        raise OutputError(f"{separation}: the separation image is written as .tif")
    for path in saved:
        storage.check_output(path)
    outputs = [separation, *reports, *saved]
    if folder is None:
        return check_outputs(outputs, [*sources, *others])
    if not all(map(is_path, sources)):
        raise UsageError(
            "only files can be written; apply the result's transform to points in memory"
        )
    is_new = not Path(folder).exists()
    try:
        check_tiles(sources, folder, others)
        return check_outputs(
            [*outputs, *(tile_output(one, folder) for one in sources)], [*sources, *others]
        )
    finally:
        if is_new:  # A job that then fails leaves nothing behind.
            with suppress(OSError):
                Path(folder).rmdir()
