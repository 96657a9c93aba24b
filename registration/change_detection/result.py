"""The change between two surveys, and its report. docs/reference/formats.md lists the keys."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field

from registration.core.arrays import Flags, Floats
from registration.core.frame import Frame
from registration.core.raster import Data
from registration.quality.result import REPORT_VERSION, Residuals, plain
from registration.runtime import html


@dataclass(frozen=True)
class Amount:
    """A volume, the half-width of its 95% interval, and the area that it was measured on."""

    volume: float
    error: float
    area: float


@dataclass(frozen=True)
class Volumes:
    """The volumes in one region: its features' erosion and deposition, and the net of all of it."""

    name: str
    eroded: Amount
    deposited: Amount
    net: Amount


@dataclass(frozen=True, eq=False)
class Feature:
    """One connected `erosion` or `deposit` that chance does not explain, with its Amount."""

    kind: str
    position: Floats
    volume: float
    error: float
    area: float


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of the core points, in the local `frame`, with their dimensions."""

    position: Floats
    distance: Floats
    level: Floats
    significant: Floats
    stable: Flags
    frame: Frame


@dataclass(frozen=True, eq=False)
class ChangeResult:
    """What `change` measured. A gain is positive, and each `error` is half of a 95% interval.

    Attributes
    ----------
    method : str
        "m3c2" for two clouds, "c2m" for a cloud against a mesh, and "difference" if either survey
        is a DEM.
    fixed, moving, units : str
        The surveys' names, and the unit of every length.
    notes : tuple of str
        What was assumed, and what to check.
    settings : mapping
        M3C2's radii and other settings, or the terms of a DEM's noise.
    points, compared : int
        How many points or cells the moving survey has, and how many of them have a distance.
    significant, significant_area : float
        The share of those whose distance exceeds their level of detection, and of their area.
    distances : Residuals
        Robust statistics of the distances.
    level_of_detection, registration_sigma : float
        The medians of the 95% level of detection, and of the alignment's sigma within it.
    registration : tuple of str
        Where the alignment's uncertainty came from. Empty if it was taken as exact.
    total, polygons : Volumes, tuple of Volumes
        For all the area and for each polygon: the `eroded` and `deposited` features, both
        positive, and the `net` change of everything. Each has a `volume`, `error` and `area`.
    features : tuple of Feature
        The 50 largest patches of significant erosion or deposition.
    correlation : mapping
        The noise's variogram: the `area` that each structure is correlated over, and its `share`.
    sample : Sample
        Some of the compared points, for pictures.
    data : Cloud, Raster or None
        The moving survey with the three dimensions, unless it was too large to hold.

    Examples
    --------
    >>> result = reg.change("fixed.laz", "aligned.laz")
    >>> result.features[0].kind, result.features[0].volume > result.features[0].error
    ('deposit', True)
    """

    method: str
    fixed: str
    moving: str
    notes: tuple[str, ...]
    units: str
    settings: Mapping[str, object]
    points: int
    compared: int
    significant: float
    distances: Residuals
    level_of_detection: float
    registration: tuple[str, ...]
    registration_sigma: float
    total: Volumes
    polygons: tuple[Volumes, ...]
    features: tuple[Feature, ...]
    correlation: Mapping[str, Floats]
    sample: Sample = field(repr=False)
    data: Data | None = None
    significant_area: float = 0.0

    def __repr__(self) -> str:
        eroded, deposited = self.total.eroded.volume, self.total.deposited.volume
        return f"<ChangeResult: {eroded:.4g} eroded, {deposited:.4g} deposited>"

    def _repr_html_(self) -> str:
        return html.load_renderer().card(self)

    def to_dict(self) -> dict[str, object]:
        """The report, as plain values that are valid JSON."""
        report = {key: value for key, value in vars(self).items() if key not in ("sample", "data")}
        report["total"] = asdict(self.total)
        report |= {key: list(map(asdict, report[key])) for key in ("polygons", "features")}
        return plain({"version": REPORT_VERSION, **report})
