"""A whole comparison, from inputs to output files. The command and the stage use it too."""

from __future__ import annotations

from contextlib import ExitStack, closing
from dataclasses import replace

from registration.change_detection.dod import CloudDoD, RasterDoD
from registration.change_detection.epochs import CloudEpoch, DemEpoch, Epoch, MeshEpoch, open_epochs
from registration.change_detection.options import ChangeOptions
from registration.change_detection.outputs import compare_cloud, compare_dem, write_cloud, write_dem
from registration.change_detection.result import ChangeResult
from registration.change_detection.summary import Summary
from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.errors import OutputError
from registration.core.options import files_named, options_of, refuse_unknown
from registration.core.raster import Data, Raster
from registration.core.types import Paths, SurveyLike
from registration.io.chunked.clouds import CloudSource
from registration.io.chunked.partition import ScratchTable
from registration.io.chunked.rasters import RasterSource
from registration.io.data import check_outputs, is_geotiff
from registration.io.destination import Destination
from registration.io.surveys import Source, open_survey
from registration.io.tiles import files_of
from registration.jobs.reports import checked_reports, write_reports
from registration.runtime.parallel import one_blas_thread


def change(
    fixed: SurveyLike,
    moving: SurveyLike,
    output: PathLike | None = None,
    *,
    report: Paths | None = None,
    title: str | None = None,
    **options: object,
) -> ChangeResult:
    """Measure the distances and volumes between two aligned surveys, and which are significant.

    Two clouds are compared by M3C2 [1]_. If either survey is a DEM, heights are differenced, and
    their noise is learnt from stable ground [2]_. Volumes allow for correlated errors [3]_.
    Against a fixed mesh, each point gets its exact distance to the faces, positive outside.

    Parameters
    ----------
    fixed, moving : path, Cloud, Raster or array
        The earlier and the later survey. Each moving point or cell gets a distance.
    output : path, optional
        Where to write `moving` with `Distance`, `LevelOfDetection` and `Significant`. A folder, if
        `moving` is a folder or glob of tiles.
    report : path or list of paths, optional
        Where to write the report, as .json or .html.
    title : str, optional
        The report's title.
    **options
        Those of ``pdalreg change``, such as `registration`, `polygons`, `stable` and `radius`.

    Returns
    -------
    ChangeResult

    References
    ----------
    .. [1] Lague, Brodu and Leroux (2013). https://doi.org/10.1016/j.isprsjprs.2013.04.009
    .. [2] Hugonnet et al. (2022). https://doi.org/10.1109/JSTARS.2022.3188922
    .. [3] Rolstad, Haug and Denby (2009). https://doi.org/10.3189/002214309789470950

    Examples
    --------
    >>> result = reg.change("fixed.laz", "aligned.laz", "change.laz", registration=0.01)
    >>> result.method, result.total.deposited.volume > result.total.eroded.volume
    ('m3c2', True)
    """
    refuse_unknown(options, options_of(ChangeOptions), "option")
    settings, reports = ChangeOptions(**options), checked_reports(report)  # type: ignore[arg-type]
    inputs = [*files_of(fixed), *files_named(settings)]
    destination = Destination.checked(moving, output, inputs)
    check_outputs([None if destination.tiles else output, *reports], [*inputs, *files_of(moving)])
    earlier = open_survey(fixed, "the fixed array", settings.fixed_crs, settings.fixed_nodata)
    later = open_survey(moving, "the moving array", settings.moving_crs, settings.moving_nodata)
    _check_kind(destination, later)
    with ExitStack() as stack, one_blas_thread():
        epochs = open_epochs(earlier, later, settings, stack)
        result = _compared(*epochs, settings, destination, stack)
    write_reports(result, reports, earlier, later, settings, (fixed, moving, output), title=title)
    return result


def _check_kind(destination: Destination, moving: Data | Source) -> None:
    if (output := destination.output) is not None and not destination.tiles:
        if isinstance(moving, Cloud | CloudSource) and is_geotiff(output):
            raise OutputError(f"{output}: the moving data are points, so write them as .laz")
        if isinstance(moving, RasterSource) and not is_geotiff(output):
            raise OutputError(f"{output}: a large raster is written as GeoTIFF; use .tif")
    destination.check(moving)


def _compared(
    fixed: Epoch,
    moving: Epoch,
    notes: list[str],
    options: ChangeOptions,
    destination: Destination,
    stack: ExitStack,
) -> ChangeResult:
    if isinstance(fixed, DemEpoch) or isinstance(moving, DemEpoch):
        for_clouds = ("radius", "normal_radius", "max_distance", "progressive", "viewpoint")
        if unused := [name for name in for_clouds if getattr(options, name) is not None]:
            notes.append(f"A DEM is compared by its heights, so {', '.join(unused)} had no effect.")
    summary, output, lost = Summary(fixed, moving, options, notes), destination.output, []
    data: Data | None
    if isinstance(moving, DemEpoch):
        output = stack.enter_context(destination.one_raster())
        dod = RasterDoD(fixed, moving, summary.is_stable)
        data = compare_dem(dod, summary, output)
        result = summary.result(dod.method, dod.settings)
        if data is not None and isinstance(moving.cells, Raster) and output is not None:
            lost = write_dem(moving.cells, data, output)
    else:
        assert isinstance(moving, CloudEpoch)
        comparison: M3C2 | CloudToMesh | CloudDoD
        if isinstance(fixed, MeshEpoch):
            from registration.change_detection.cloud_to_mesh import CloudToMesh

            comparison = CloudToMesh(fixed, moving, options)
        elif isinstance(fixed, CloudEpoch):
            from registration.change_detection.m3c2 import M3C2  # Numba is slow to import.

            comparison = M3C2(fixed, moving, options, summary.is_stable)
        else:
            comparison = CloudDoD(fixed, moving, summary.is_stable)
        added = compare_cloud(comparison, summary, stack.enter_context(closing(ScratchTable(4))))
        result = summary.result(comparison.method, comparison.settings)
        lost = write_cloud(survey := moving.survey, added, destination)
        data = survey.with_attributes(added(0, len(survey))) if isinstance(survey, Cloud) else None
    return replace(result, data=data, notes=tuple(dict.fromkeys([*result.notes, *lost])))
