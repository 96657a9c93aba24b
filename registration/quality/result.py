"""A judged alignment, and its JSON report, whose keys docs/reference/formats.md lists."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from registration.core.arrays import Flags, Floats
from registration.core.errors import RejectedError
from registration.core.frame import Frame
from registration.quality.accuracy import Accuracy, HeightStatistics, PointResidual
from registration.runtime import html
from registration.transforms.base import Transform

REPORT_VERSION = 1
#: A report as JSON holds it.
Report = dict[str, Any]


@dataclass(frozen=True)
class Residuals:
    """Distances between the two surfaces where they overlap, along the `normal` or `vertical`."""

    median: float
    nmad: float
    p95: float
    signed_median: float
    count: int
    direction: str
    rmse: float = math.nan


@dataclass(frozen=True, eq=False)
class ResidualSample:
    """Aligned moving points in the local `frame`, and their signed distances."""

    position: Floats
    before: Floats
    after: Floats
    frame: Frame


@dataclass(frozen=True, eq=False)
class Sigma:
    """Standard deviations: 0 for what was held, and infinite for what is unconstrained."""

    shift: Floats
    rotation: Floats
    scale: float


@dataclass(frozen=True, eq=False)
class WeakDirection:
    """A motion that the data do not constrain.

    Its `kind` is "slide" for a translation along `axis`, "spin" for a rotation about it, or
    "scale".
    """

    kind: str
    axis: Floats | None
    description: str


@dataclass(frozen=True, eq=False)
class Step:
    """One method's part in a result: its name, its options and what it found."""

    method: str
    options: Mapping[str, Any]
    details: Mapping[str, Any]


class Judged:
    """The base of a result that has `reasons` to reject it, and that a notebook shows as a card."""

    reasons: tuple[str, ...]

    def _repr_html_(self) -> str:
        return html.load_renderer().card(self)

    @property
    def accepted(self) -> bool:
        """Whether the result can be trusted: there is no reason to reject it."""
        return not self.reasons


@dataclass(frozen=True, eq=False)
class Result(Judged):
    """A transform, and the verdict on it.

    Attributes
    ----------
    transform : Transform
        Moves the moving data, or anything else in their coordinates.
    method, fixed, moving : str
        The names of the method and of the two surveys.
    confidence : float
        The probability that the pose is right, from 0 to 1.
    reasons, codes : tuple of str
        Why it was rejected and what to do, the main one first; and a stable word for each.
    notes : tuple of str
        What was assumed, and what is worth knowing.
    matrix : array, 4 x 4
        From moving to fixed world coordinates; the nearest one, if the transform bends.
    centroid, shift : array
        The moving data's centroid in the fixed CRS, and how far it moves, in `units`.
    rotation, scale
        The rotation vector about x, y and z, in degrees, and the scale factor.
    sigma, covariance
        The standard deviations of the shift, rotation and scale, and their 7 x 7 covariance.
    weak_directions, held : tuple of WeakDirection
        Motions that the shapes do not constrain: those fitted anyway, and those left as given.
    overlap : float
        The share of the moving data that lies on the fixed data.
    before, after, sample
        Statistics of the residuals, and a sample of them with their places.
    crs, units : str
        The fixed data's CRS, as an authority's code or else WKT, and its unit of length.
    measures, steps
        The figures behind the verdict, and what each method found.
    fingerprint : mapping or None
        Some points of the `fixed`, `moving` and `aligned` survey as WKT, by which `change` knows
        them. `align` records it.
    control, accuracy : Accuracy or None
        The residuals after the fit: at the control points that it used, and at the checkpoints.
    bends : bool
        Whether the fit itself bends the data. A change of CRS or of datum does not count.
    simulations : tuple of Transform
        Random transforms that fit the data as well, where they were asked for.
    is_stable : callable
        Says which of some aligned N x 3 coordinates are on the ground that the fit used.

    Examples
    --------
    >>> result = reg.align("fixed.laz", "moving.laz")
    >>> result.accepted, result.units, result.after.nmad < result.before.nmad
    (True, 'metre', True)
    """

    transform: Transform
    method: str
    fixed: str
    moving: str
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    matrix: Floats
    centroid: Floats
    shift: Floats
    rotation: Floats
    scale: float
    sigma: Sigma
    weak_directions: tuple[WeakDirection, ...]
    overlap: float
    before: Residuals
    after: Residuals
    units: str
    measures: Mapping[str, float]
    steps: tuple[Step, ...]
    is_stable: Callable[[Floats], Flags]
    simulations: tuple[Transform, ...] = ()
    covariance: Floats | None = None
    sample: ResidualSample | None = None
    confidence: float = 0.0
    codes: tuple[str, ...] = ()
    held: tuple[WeakDirection, ...] = ()
    crs: str | None = None
    fingerprint: Mapping[str, str] | None = None
    control: Accuracy | None = None
    accuracy: Accuracy | None = None
    bends: bool = False

    def __repr__(self) -> str:
        verdict = "accepted" if self.accepted else f"rejected: {' '.join(self.reasons)}"
        return f"<Result of {self.method}, shift {np.round(self.shift, 4).tolist()}, {verdict}>"

    @property
    def pdal_matrix(self) -> str:
        """The matrix as `filters.transformation` takes it."""
        return " ".join(repr(float(number)) for number in self.matrix.ravel())

    def raise_if_rejected(self) -> None:
        """Raise a `RejectedError` with the reasons, unless the result is accepted."""
        if not self.accepted:
            raise RejectedError(f"{self.moving}: alignment rejected. {' '.join(self.reasons)}")

    def to_dict(self) -> Report:
        """The report, as plain values that are valid JSON."""
        report = {"version": REPORT_VERSION, "accepted": self.accepted}
        for field in dataclasses.fields(self):
            if field.name not in ("transform", "is_stable", "simulations", "sample"):
                report[field.name] = plain(getattr(self, field.name))
        return {**report, "pdal_matrix": self.pdal_matrix, "affine": self.transform.is_affine}


def plain(value: Any) -> Any:
    """A value as lists, dicts, text and numbers. JSON has no infinity or NaN, so those are null."""
    if isinstance(
        value, Residuals | Sigma | WeakDirection | Step | HeightStatistics | PointResidual
    ):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
