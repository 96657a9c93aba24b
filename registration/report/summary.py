"""Each kind of result in a few lines for the terminal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from registration.core.crs import symbol
from registration.quality.accuracy import Accuracy
from registration.quality.result import Result
from registration.report import wording
from registration.report.wording import counted, labelled, length, noted

if TYPE_CHECKING:
    from registration.change_detection.result import ChangeResult
    from registration.jobs.validate import Score
    from registration.multiview.result import MultiscanResult
    from registration.quality.check_result import CheckResult

FINDINGS_SHOWN, POLYGONS_SHOWN, POINTS_SHOWN = 8, 20, 20


def alignment_summary(result: Result) -> list[str]:
    """The verdict with its main reason, the transform and the residuals."""
    verdict, confidence = "Accepted" if result.accepted else "Rejected", wording.confidence(result)
    basis = f"{result.overlap:.0%} overlap"
    if result.control is not None:
        basis = f"{wording.points_used(result.control, 'control point')} used"
    lines = [f"{verdict}: {result.method}, {basis}, confidence {confidence}"]
    lines += [f"  {reason}" for reason in result.reasons[:1]]
    if not result.after.count:
        return lines + _at_points(result) + noted(result.notes)
    parameters, unit = wording.parameters(result), symbol(result.units)
    rows = [["shift", _xyz(parameters["shift"], unit)]]
    if result.sigma.rotation.any() or abs(result.rotation).max() > 1e-9:
        rows.append(["rotation", _xyz(parameters["rotation"], "deg")])
    if "scale" in parameters:
        rows.append(["scale", parameters["scale"][0]])
    if result.held:
        rows.append(["held", wording.held_directions(result)])
    for when, found in (("before", result.before), ("after", result.after)):
        sizes = f"median distance {found.median:<#7.3g}  95th percentile {found.p95:<#7.3g}"
        rows.append([when, f"{sizes}  NMAD {found.nmad:<#6.3g}  {unit}"])
    lines += [*_table(rows), f"  {wording.INTERVALS} {wording.NMAD}"]
    return lines + _at_points(result) + noted(result.notes)


def _at_points(result: Result) -> list[str]:
    lines = []
    if (control := result.control) is not None:
        if control.count:
            lines.append(f"RMSE at the control: {wording.point_rmse(control, result.units)}")
        lines += _point_lines(control, result.units, control.rmse_xy is not None)
    if result.accuracy is not None:
        lines += _accuracy_lines(result.accuracy, result.units, False)
    return lines


def check_summary(result: CheckResult) -> list[str]:
    """The limit's outcome, the statistics, and the points' residuals."""
    lines = _accuracy_lines(result.accuracy, result.units, True)
    if outcome := wording.limit_outcome(result):
        lines.append(
            f"{'Accepted' if result.accepted else 'Rejected'}: {outcome[0].lower()}{outcome[1:]}"
        )
    return [*lines, *(f"  {reason}" for reason in result.reasons), *noted(result.notes)]


def _accuracy_lines(found: Accuracy, units: str, with_used: bool) -> list[str]:
    lines = [f"Accuracy at {wording.points_used(found, 'checkpoint')}"]
    if found.count:
        lines[0] += f": RMSE {wording.point_rmse(found, units)}"
        heads, *rows = wording.statistics_rows(found)
        lines += _table([[labelled("residual", units), *heads[1:]], *rows])
        lines.append(f"  {wording.RESIDUAL} The percentile is of their sizes.")
    return lines + _point_lines(found, units, with_used)


def _point_lines(found: Accuracy, units: str, with_used: bool) -> list[str]:
    """The used points if asked, and then the blunders and unused ones; of many, the worst."""
    axes, decimals = wording.residual_axes(found), wording.point_decimals(found)
    good = [one for one in found.points if with_used and one.used and not one.blunder]
    lines = []
    for points in (good, [one for one in found.points if one.blunder or not one.used]):
        if len(points) > POINTS_SHOWN:
            points.sort(key=wording.worst_first)
        rows = [
            [
                one.name[:30],
                *(wording.rounded(getattr(one, axis), decimals, "+") for axis in axes),
                wording.point_remark(one) or one.land_cover[:30],
            ]
            for one in points[:POINTS_SHOWN]
        ]
        if rows:
            what = "point" if points is good else "suspect or unused"
            what += ", worst first" * (len(points) > POINTS_SHOWN)
            lines += _table([[what, *(labelled(axis, units) for axis in axes), ""], *rows])
            lines += _more(len(points) - POINTS_SHOWN)
    return lines


def multiscan_summary(result: MultiscanResult) -> list[str]:
    pairs = counted(sum(edge.kept for edge in result.edges), "overlapping pair")
    lines = [f"{wording.placed(result)}, {pairs}", *(f"  {one}" for one in result.reasons)]
    if distances := wording.pair_distances(result):
        lines.append("  median distance  {} in a typical pair, {} in the worst".format(*distances))
    if result.findings:
        rows = [wording.finding_row(result, one) for one in result.findings[:FINDINGS_SHOWN]]
        lines.append(f"{counted(len(result.findings), 'place')} to scan again:")
        lines += _table([["what", "where (x, y, z)", "from direction"], *rows])
        lines += [*_more(len(result.findings) - FINDINGS_SHOWN), f"  {wording.SCAN_FROM}"]
    return lines + noted(result.notes)


def change_summary(result: ChangeResult) -> list[str]:
    level, regions = length(result.level_of_detection, result.units), wording.regions(result)
    rows = [[one.name[:30], *wording.volume_row(one)] for one in regions[: POLYGONS_SHOWN + 1]]
    return [
        f"{result.significant:.1%} of {result.compared:,} places changed significantly, by "
        f"{result.method}; noise alone gives 5%",
        f"  The least change that stands out (level of detection) is typically {level}.",
        *_table([[labelled("volume", result.units, 3), "eroded", "deposited", "net"], *rows]),
        *_more(len(result.polygons) - POLYGONS_SHOWN),
        f"  {wording.INTERVALS} {wording.NET}",
        *noted(result.notes),
    ]


def validation_summary(scores: Sequence[Score]) -> list[str]:
    heads = [labelled(name, scores[0].units) for name in ("RMSE", "CRPS")]
    rows = [["method", *heads, "within their 95% interval"]]
    for one in scores:
        coverage = f"{one.coverage:.0%}" + "  (alignment rejected)" * (not one.accepted)
        rows.append([one.method, f"{one.rmse:#.4g}", f"{one.crps:#.4g}", coverage])
    return [
        f"Errors in predicting {scores[0].count:,} held-out heights; lower is better",
        *_table(rows),
        "  CRPS is like a mean absolute error, but judges the stated uncertainty too.",
    ]


def _xyz(values: Sequence[str], unit: str) -> str:
    return "x {}  y {}  z {}  {}".format(*values, unit)


def _more(count: int) -> list[str]:
    return [f"  and {count:,} more, which the report lists"] * (count > 0)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
