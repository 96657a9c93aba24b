"""Many scans, joined and judged, and their report. docs/reference/formats.md lists the keys."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from registration.core.arrays import Floats, Values
from registration.core.errors import RejectedError
from registration.multiview.inspection.findings import Finding
from registration.quality.result import REPORT_VERSION, Judged, Report, Residuals, Sigma, plain
from registration.transforms.base import Transform


@dataclass(frozen=True, eq=False)
class ScanResult:
    """Where one scan belongs.

    Attributes:
        matrix: From its own coordinates to the joined ones. None if `reason` says why not.
            For a scan in another CRS, it follows the reprojection that `transform` begins with.
        group: Scans that fit each other share one. The placed scans are group 0.
        matrix_in_group: To the first scan of its group, for a group that could not be placed.
        shift, rotation, sigma: Of its centre, as for a pair.
        output: The file that it was written to.
    """

    name: str
    file: str | None
    points: int
    group: int
    transform: Transform | None = None
    matrix: Floats | None = None
    matrix_in_group: Floats | None = None
    reason: str | None = None
    held: bool = False
    edges: int = 0
    centre: Floats | None = None
    shift: Floats | None = None
    rotation: Floats | None = None
    sigma: Sigma | None = None
    output: str | None = None


@dataclass(frozen=True, eq=False)
class EdgeResult:
    """Two scans that overlap. `matrix` takes the second one's coordinates to the first one's.

    Attributes:
        source: The method that found it, or "overlap" if the other edges laid them together.
        kept: False if the loops that run through it showed it to be wrong.
        miss: How far the final poses part or shift its surfaces, against its own fit.
        before: As the scans were given. It has a count of 0 if they lay apart.
    """

    scans: tuple[int, int]
    source: str
    kept: bool
    overlap: float
    matrix: Floats
    miss: float
    before: Residuals
    after: Residuals


@dataclass(frozen=True, eq=False)
class LoopResult:
    """A loop of overlapping scans, and how far its pairs' own fits miss closing it.

    Attributes:
        plan, height: The sizes of the misclosure, in the middle of the overlaps.
        independent: False if a pair's fit began where the others had laid it.
    """

    scans: tuple[int, ...]
    plan: float
    height: float
    independent: bool


@dataclass(frozen=True, eq=False)
class MultiscanResult(Judged):
    """The poses of many scans, and the verdict on them.

    Attributes
    ----------
    method, units, reasons, codes, notes
        As for a `Result`.
    scans : tuple of ScanResult
        Each scan's `transform`, or the `reason` why it has none, in the order given.
    groups : tuple of tuples
        The numbers of the scans that fit each other. The first group is the placed one.
    edges : tuple of EdgeResult
        The pairs of scans that overlap, with their residuals.
    loops : tuple of LoopResult
        The loops of overlapping `scans`, each with its misclosure in `plan` and `height`. The worst
        is first, and there are 200 at most.
    findings : tuple of Finding
        What to scan again, the largest first, in the joined coordinates.
    work : mapping
        The pairs that were `searched` in this run, and the results `reused` from the cache.
    dimensions : callable
        Gives the inspection's dimensions for some joined N x 3 coordinates.

    Examples
    --------
    >>> result = reg.multiscan(["fixed.laz", "moving.laz"])
    >>> [(scan.name, scan.held) for scan in result.scans]
    [('fixed', True), ('moving', False)]
    """

    method: str
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    units: str
    scans: tuple[ScanResult, ...]
    groups: tuple[tuple[int, ...], ...]
    edges: tuple[EdgeResult, ...]
    findings: tuple[Finding, ...]
    work: Mapping[str, int]
    dimensions: Callable[[Floats], dict[str, Values]]
    codes: tuple[str, ...] = ()
    loops: tuple[LoopResult, ...] = ()

    def __repr__(self) -> str:
        return f"<MultiscanResult: {len(self.groups[0])} of {len(self.scans)} scans placed>"

    def raise_if_rejected(self) -> None:
        if not self.accepted:
            raise RejectedError(f"not every scan was placed. {' '.join(self.reasons)}")

    def to_dict(self) -> Report:
        """The report, as plain values that are valid JSON."""
        report: dict[str, Any] = {"version": REPORT_VERSION, "accepted": self.accepted}
        report |= {f.name: getattr(self, f.name) for f in fields(self) if f.name != "dimensions"}
        for name in ("scans", "edges", "loops", "findings"):
            report[name] = [
                {key: value for key, value in vars(one).items() if key != "transform"}
                for one in getattr(self, name)
            ]
        return plain(report)
