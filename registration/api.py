"""Whole jobs, from inputs to output files. The command and the stages go through these too."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from registration.core import archive
from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.errors import UsageError
from registration.core.result import Result
from registration.fitting.method import Chain, Method
from registration.io.data import check_format, check_outputs, is_path, load, write
from registration.io.poses import load_transform
from registration.methods.registry import create_method
from registration.report.files import check_report, write_report


def align(
    fixed: Any,
    moving: Any,
    output: PathLike | None = None,
    *,
    method: str | Method | Chain = "auto",
    report: PathLike | Iterable[PathLike] | None = None,
    save: PathLike | None = None,
    force: bool = False,
    **options: Any,
) -> Result:
    """Bring `moving` onto `fixed`, each a path, a Cloud or an array, and judge the result.

    A rejected result is returned, not raised: look at `accepted` and `reasons`.

    Args:
        output: Where to write the moved data.
        method: A name such as "icp", names joined by "+", or a method with its options set.
        report: Where to write the report, which is written whatever the verdict.
        save: Where to write the transform.
        force: Write `output` and `save` even when the result is rejected.
        options: The named method's.
    """
    if options and not isinstance(method, str):
        raise UsageError(f"give {', '.join(options)} to the method itself, or name the method")
    chain = create_method(method, **options) if isinstance(method, str) else Chain(method.steps)
    reports: list[Any] = [report] if is_path(report) else list(report or ())  # type: ignore[arg-type]
    check_outputs([output, save, *reports], [fixed, moving, *chain.input_files])
    for path, check in ((output, check_format), (save, archive.check_output)):
        if path is not None:
            check(path)
    for path in reports:
        check_report(path)

    fixed, moving = load(fixed, "the fixed array"), load(moving, "the moving array")
    result = chain.fit(fixed, moving)
    if result.accepted or force:
        if output is not None:
            if (crs := chain.steps[0].moving_crs) is not None:
                moving = replace(moving, crs=crs)
            lost = write(result.transform.apply(moving), output)
            result = replace(result, notes=(*result.notes, *lost))
        if save is not None:
            result.transform.save(save)
    for path in reports:
        write_report(result, path)
    return result


def apply(
    transform: Any, data: Any, output: PathLike | None = None, *, inverse: bool = False
) -> Cloud:
    """Move `data` by a transform: a saved one, a report, a matrix or a Result.

    What could not be kept in `output` is added to the returned data's `notes`.
    """
    if output is not None:
        check_outputs([output], [transform, data])
        check_format(output)
    loaded = load_transform(transform)
    moved = (loaded.inverse() if inverse else loaded).apply(load(data, "the array"))
    if output is None:
        return moved
    return replace(moved, notes=(*moved.notes, *write(moved, output)))
