"""Flight strips, measured or adjusted, and their report. docs/reference/formats.md has the keys."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from registration.core.arrays import Floats
from registration.core.errors import RejectedError
from registration.quality.accuracy import Accuracy
from registration.quality.result import REPORT_VERSION, Judged, Report, Residuals, Sigma, plain
from registration.transforms.base import Transform


@dataclass(frozen=True, eq=False)
class StripResult:
    """One strip, and its correction if there is one.

    Attributes:
        centre: In the survey's CRS.
        pairs: How many others it overlaps.
        shift: The mean movement of its points, before any tie to control.
        rotation: About its centre, in degrees. `sigma` has the standard deviations of both.
        drift: The furthest that the drift takes a point from that rigid motion.
        held: Whether it was left as it was.
    """

    name: str
    points: int
    centre: Floats | None
    pairs: int
    shift: Floats | None = None
    rotation: Floats | None = None
    sigma: Sigma | None = None
    drift: float | None = None
    held: bool = False


@dataclass(frozen=True, eq=False)
class PairResult:
    """Two strips that overlap, by their places in `strips`: the second less the first.

    Attributes:
        before, after: The differences in height, on smooth and gently sloping surfaces.
        shift_before, shift_after: The offset in x, y and z. NaN in plan where no relief shows it.
        kept: False if the verdict doubts the pair, for the `reason` given.
    """

    strips: tuple[int, int]
    before: Residuals
    shift_before: Floats
    after: Residuals | None = None
    shift_after: Floats | None = None
    kept: bool = True
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class StripsResult(Judged):
    """How well a survey's flight strips agree, and the corrections that make them agree better.

    Attributes
    ----------
    split_by : str
        What told the strips apart: "PointSourceId", "GpsTime" or "file".
    strips : tuple of StripResult
        Each strip's `name` and `points`, and its `shift`, `rotation` and `sigma`.
    pairs : tuple of PairResult
        The differences between each two that overlap, `before` and `after`.
    model : str or None
        The one that was fitted: "none" if the strips already agree, and None if they were only
        measured.
    transform : Transform or None
        Moves any points of this survey, by their strip and their time.
    scores : mapping
        Each model's robust RMS on held-back matches.
    boresight : mapping or None
        `roll`, `pitch` and `yaw` in degrees, and their `sigma`, which is infinite for one that was
        held at 0.
    control : Accuracy or None
        The residuals at the control points, to which the block was moved by `control_shift`.
    control_shift : array or None
        In x, y and z.
    separation : str or None
        The swath-separation image that was written.
    reasons, codes, notes, crs, units
        As for a `Result`.

    Examples
    --------
    >>> result = reg.strips("strips.laz")
    >>> result.split_by, [pair.strips for pair in result.pairs]
    ('PointSourceId', [(0, 1), (1, 2)])
    """

    split_by: str
    strips: tuple[StripResult, ...]
    pairs: tuple[PairResult, ...]
    crs: str | None
    units: str
    notes: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    model: str | None = None
    transform: Transform | None = None
    scores: Mapping[str, float] = field(default_factory=dict)
    boresight: Mapping[str, float | Mapping[str, float]] | None = None
    control: Accuracy | None = None
    control_shift: Floats | None = None
    separation: str | None = None

    def __repr__(self) -> str:
        return f"<StripsResult: {len(self.strips)} strips, model {self.model}>"

    def raise_if_rejected(self) -> None:
        """Raise a `RejectedError` with the reasons, unless the result is accepted."""
        if not self.accepted:
            raise RejectedError(f"the strips' adjustment was rejected. {' '.join(self.reasons)}")

    def to_dict(self) -> Report:
        """The report, as plain values that are valid JSON."""
        report = {name: value for name, value in vars(self).items() if name != "transform"}
        report |= {name: [vars(one) for one in report[name]] for name in ("strips", "pairs")}
        return {"version": REPORT_VERSION, "accepted": self.accepted, **plain(report)}
