"""A survey checked against checkpoints, and its report. docs/reference/formats.md has the keys."""

from __future__ import annotations

from dataclasses import dataclass

from registration.core.errors import RejectedError
from registration.core.frame import Frame
from registration.quality.accuracy import Accuracy
from registration.quality.result import REPORT_VERSION, Judged, Report, plain


@dataclass(frozen=True, eq=False)
class CheckResult(Judged):
    """How far a survey lies from checkpoints, and whether that is within a limit.

    Attributes
    ----------
    survey : str
        Its name.
    accuracy : Accuracy
        `count`, `mean_z` (survey less checkpoint), `std_z`, `rmse_z` and `p95_z`; the same for
        `open` and `vegetated` ground; and `points`, each with its `name`, `dz` and `used`.
    limit : float or None
        The RMSE that was allowed on open ground.
    reasons, codes, notes, crs, units
        As for a `Result`. The only reason to reject is a limit that was exceeded.
    frame : Frame
        The local frame about the checkpoints.

    Examples
    --------
    >>> result = reg.check("fixed.laz", "checkpoints.csv", limit=0.1)
    >>> result.accepted, result.accuracy.count
    (True, 40)
    """

    survey: str
    accuracy: Accuracy
    limit: float | None
    reasons: tuple[str, ...]
    codes: tuple[str, ...]
    notes: tuple[str, ...]
    crs: str | None
    units: str
    frame: Frame

    def __repr__(self) -> str:
        found = self.accuracy
        return f"<CheckResult: RMSE {found.rmse_z:.3g} at {found.count} checkpoints>"

    def raise_if_rejected(self) -> None:
        """Raise a `RejectedError` if the limit was exceeded."""
        if not self.accepted:
            raise RejectedError(f"{self.survey}: {' '.join(self.reasons)}")

    def to_dict(self) -> Report:
        """The report, as plain values that are valid JSON."""
        fields = {name: value for name, value in vars(self).items() if name != "frame"}
        return {"version": REPORT_VERSION, "accepted": self.accepted, **plain(fields)}
