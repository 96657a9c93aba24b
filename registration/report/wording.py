"""Numbers and findings as text, the same in the terminal and on a page."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from registration.core.arrays import Floats
from registration.core.crs import symbol
from registration.core.robust import Z95
from registration.quality.accuracy import Accuracy, HeightStatistics, PointResidual
from registration.quality.result import Result

if TYPE_CHECKING:
    from registration.change_detection.result import Amount, ChangeResult, Feature, Volumes
    from registration.multiview.inspection.findings import Finding
    from registration.multiview.result import MultiscanResult
    from registration.multiview.strips.result import PairResult, StripsResult
    from registration.quality.check_result import CheckResult


INTERVALS = "Each ± is a 95% interval."
NMAD = "NMAD is a standard deviation that resists outliers."
NET = "Net includes the change that is not significant."
RESIDUAL = "A residual is the survey less the point."
PAIR = "A difference is the second strip less the first, on smooth ground and roofs."
NO_PLAN = "A dash in plan means that no relief shows the offset."
SCAN_FROM = "The direction points from the place to where the scanner should stand."

#: A finding's `width` is a border's length, and for a patch the diameter of a circle of its area.
_FINDINGS = {
    "hole": "hole, {width} across",
    "border": "open border, {width} long",
    "thin": "thin coverage, {width} across",
    "noisy": "noisy surface, {width} across",
    "doubled": "doubled surface, {width} across",
    "one edge": "'{scan}' has only one overlap",
    "no loop": "'{scan}' is in no loop of scans",
}


def noted(notes: Iterable[str]) -> list[str]:
    return [f"Note: {note}" for note in notes]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def labelled(what: str, units: str, power: int = 1) -> str:
    """A heading with its unit in brackets, if that is known."""
    return f"{what} ({unit})" if (unit := symbol(units, power)) else what


def length(value: float, units: str, power: int = 1) -> str:
    """A length, or with a `power` of 2 an area, to three digits or more and with its unit."""
    if not math.isfinite(value):
        return "unknown"
    digits = f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"
    return f"{digits} {symbol(units, power)}".rstrip()


def coordinates(position: Floats) -> str:
    """x, y and z, with digits enough for a northing or a longitude."""
    digits = np.where(np.abs(position) > 1, (8, 8, 5), 3)
    return ", ".join(f"{value:.{count}g}" for value, count in zip(position, digits, strict=True))


def with_interval(value: float, half_width: float, sign: str = "") -> str:
    """A value ± half of its 95% interval, both to the second digit of that."""
    if not math.isfinite(half_width):
        return f"{value:{sign}.4g} (unconstrained)"
    if half_width < 1e-9:
        return f"{round(value, 9) + 0.0:{sign}.6g}"
    decimals = 1 - math.floor(math.log10(float(f"{half_width:.2g}")))
    style = f",.{max(decimals, 0)}f"
    return f"{round(value, decimals) + 0.0:{sign}{style}} ± {round(half_width, decimals):{style}}"


def confidence(result: Result) -> str:
    """The confidence as a percentage, rounded down since no evidence makes a pose certain."""
    return f"{min(math.floor(100 * result.confidence), 99)}%"


def parameters(result: Result) -> dict[str, list[str]]:
    """The x, y and z of the shift and of the rotation, and any scale, each with its interval."""
    found = {}
    for name, kind in (("shift", "slide"), ("rotation", "spin")):
        axes = [one.axis for one in result.held if one.kind == kind and one.axis is not None]
        # A held parameter's sigma is mere rounding, and would read as great precision.
        is_held = (np.abs(np.reshape(axes, (-1, 3))) > 0.995).any(axis=0)
        columns = zip(getattr(result, name), getattr(result.sigma, name), is_held, strict=True)
        found[name] = [
            f"{round(value, 5) + 0.0:+g} (held)" if held else with_interval(value, Z95 * sigma, "+")
            for value, sigma, held in columns
        ]
    if result.sigma.scale or not math.isclose(result.scale, 1):
        found["scale"] = [with_interval(result.scale, Z95 * result.sigma.scale)] * 3
    return found


def held_directions(result: Result) -> str:
    return "; ".join(one.description for one in result.held)


def decimals_for(size: float) -> int:
    """The decimals that show two digits of a typical `size`, and never less than a micron."""
    if not 0 < size < math.inf:
        return 3
    return min(max(1 - math.floor(math.log10(size)), 0), 6)


def rounded(value: float | None, decimals: int, sign: str = "") -> str:
    """A number for a column, or a dash if there is none."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{round(float(value), decimals) + 0.0:{sign}.{decimals}f}"


def sized(value: float, decimals: int, units: str) -> str:
    """A length to so many decimals, with its unit."""
    return (
        f"{rounded(value, decimals)} {symbol(units)}".rstrip()
        if math.isfinite(value)
        else "unknown"
    )


def roughly(value: float, units: str) -> str:
    """A scatter or an interval, of which only two digits mean something."""
    return sized(value, decimals_for(value), units)


def point_decimals(found: Accuracy) -> int:
    """The decimals of residuals at surveyed points: millimetres, unless they scatter by metres."""
    if not 1e-6 < found.rmse_z < math.inf:
        return 3
    return max(decimals_for(found.rmse_z), min(decimals_for(found.rmse_z / 10), 3))


def statistics_rows(found: Accuracy) -> list[list[str]]:
    """A heading, and the statistics of all the points that were used and of each land cover."""
    rows = [["", "Points", "Mean", "Std. dev.", "RMSE", "95th percentile"]]
    decimals = point_decimals(found)
    for name, one in cover_groups(found).items():
        sizes = (rounded(value, decimals) for value in (one.std_z, one.rmse_z, one.p95_z))
        rows.append([name, f"{one.count:,}", rounded(one.mean_z, decimals, "+"), *sizes])
    return rows


def cover_groups(found: Accuracy) -> dict[str, HeightStatistics]:
    """The statistics of all the points, and of each land cover that has any, by their headings."""
    groups = {"All": found, "Open (NVA)": found.open, "Vegetated (VVA)": found.vegetated}
    return {name: one for name, one in groups.items() if one is not None}


def residual_axes(found: Accuracy) -> list[str]:
    """Which residuals the points have: targets have them in plan too."""
    return ["dx", "dy", "dz"] if any(one.dx is not None for one in found.points) else ["dz"]


def worst_first(point: PointResidual) -> tuple[bool, float]:
    """A key that sorts blunders first, and then by the size of the residual."""
    size = math.hypot(point.dx or 0, point.dy or 0, point.dz)
    return not point.blunder, 0 if math.isnan(size) else -size


def point_remark(point: PointResidual) -> str:
    """Whether a point is a blunder, and why it was not used."""
    reason = "" if point.used else point.reason or ""
    words = ["blunder"] * (point.blunder and "blunder" not in reason)
    return ", ".join(words + ["not used"] * (not point.used)) + (reason and f": {reason}")


def points_used(found: Accuracy, noun: str) -> str:
    return f"{found.count:,} of {counted(len(found.points), noun)}"


def point_rmse(found: Accuracy, units: str) -> str:
    """The RMSE in height, and for targets in plan."""
    sizes = (found.rmse_z, "height"), (found.rmse_xy, "plan")
    return " and ".join(
        f"{sized(size, point_decimals(found), units)} in {where}"
        for size, where in sizes
        if size is not None
    )


def limit_outcome(result: CheckResult) -> str | None:
    if result.limit is None:
        return None
    limit = f"{result.limit:g} {symbol(result.units)}".rstrip()
    return f"{'Within' if result.accepted else 'Over'} the limit of {limit}"


def placed(result: MultiscanResult) -> str:
    word = "Accepted" if result.accepted else "Rejected"
    return f"{word}: {len(result.groups[0])} of {len(result.scans)} scans placed"


def pair_distances(
    result: MultiscanResult, shown: Callable[[float, str], str] = length
) -> tuple[str, str] | None:
    """The median distance between overlapping scans: of a typical pair, and of the worst."""
    medians = [edge.after.median for edge in result.edges if edge.kept and edge.after.count]
    if not medians:
        return None
    return shown(float(np.median(medians)), result.units), shown(max(medians), result.units)


def finding_row(result: MultiscanResult, finding: Finding) -> list[str]:
    """What is wrong at a place to scan again, where it is, and the direction to scan it from."""
    scan = "".join(result.scans[number].name[:30] for number in finding.scans[:1])
    what = _FINDINGS[finding.kind].format(width=length(finding.width, result.units), scan=scan)
    direction = ", ".join(f"{value:+.1f}" for value in finding.direction.round(1) + 0.0)
    return [what, coordinates(finding.position), direction]


def strips_found(result: StripsResult) -> str:
    pairs = counted(len(result.pairs), "overlapping pair")
    return f"{counted(len(result.strips), 'strip')}, told apart by {result.split_by}, in {pairs}"


def strips_model(result: StripsResult) -> str:
    return "none, as no correction fits better" if result.model == "none" else str(result.model)


def pair_decimals(result: StripsResult) -> int:
    """The decimals of differences between strips: millimetres, unless they scatter by less."""
    sizes = [(pair.after or pair.before).nmad for pair in result.pairs]
    return max(decimals_for(min(filter(math.isfinite, sizes), default=math.nan) * 10), 3)


def pair_figures(pair: PairResult, decimals: int) -> list[list[str]]:
    """The median difference in height, NMAD, RMSE and offset in plan: before, and any after."""
    return [
        [
            rounded(found.signed_median, decimals, "+"),
            rounded(found.nmad, decimals),
            rounded(found.rmse, decimals),
            rounded(None if shift is None else math.hypot(*shift[:2]), decimals),
        ]
        for found, shift in ((pair.before, pair.shift_before), (pair.after, pair.shift_after))
        if found is not None
    ]


def worst_pairs(result: StripsResult) -> list[PairResult]:
    """The pairs that are doubted, and then those whose RMSE is now largest."""
    return sorted(
        result.pairs, key=lambda one: (one.kept, -np.nan_to_num((one.after or one.before).rmse))
    )


def boresight_angles(result: StripsResult) -> dict[str, str]:
    """The roll, pitch and yaw in degrees with their intervals, if they were fitted."""
    found = {}
    if (angles := result.boresight) is not None:
        sigmas = cast("Mapping[str, float]", angles["sigma"])
        for name in ("roll", "pitch", "yaw"):
            angle, half = cast("float", angles[name]), Z95 * sigmas[name]
            found[name] = with_interval(angle, half, "+") if math.isfinite(half) else "held"
    return found


def amount(one: Amount | Feature, sign: str = "") -> str:
    """A volume with its 95% interval."""
    return "no data" if math.isnan(one.volume) else with_interval(one.volume, one.error, sign)


def volume_row(one: Volumes) -> list[str]:
    return [amount(one.eroded), amount(one.deposited), amount(one.net, "+")]


def regions(result: ChangeResult) -> list[Volumes]:
    """The volumes of the whole area and then of each polygon, those with no data last."""
    return [result.total, *sorted(result.polygons, key=lambda one: not one.net.area)]
