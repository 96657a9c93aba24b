"""The options of a strip adjustment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from registration.core.arrays import PathLike
from registration.core.crs import CRSLike
from registration.core.options import Options, choice, option, path, several, whole
from registration.core.types import SurveyLike
from registration.preparation.options import shared_option
from registration.transforms.strip_correction import FILE, SOURCE_ID, TIME


@dataclass(frozen=True, kw_only=True)
class StripsOptions(Options):
    """Measure how well a survey's flight strips agree, and adjust them all at once."""

    model: str | None = choice(
        None,
        "what to correct; by default auto, the simplest that held-back matches support",
        ("auto", "height", "shift", "rigid", "drift", "boresight"),
    )
    trajectory: PathLike | None = option(
        None, "for boresight: an SBET or a text file", path, metavar="FILE", reads_file=True
    )
    control: SurveyLike | None = option(
        None, "control points to tie the adjusted block to", metavar="POINTS", reads_file=True
    )
    split_by: str | None = choice(
        None,
        "what tells the strips apart; by default the first of these that does",
        (SOURCE_ID, TIME, FILE),
    )
    classes: Sequence[int] | None = option(
        None, "the LAS classes to match, as in 2,6", several(whole(0)), metavar="LIST"
    )
    crs: CRSLike | None = option(
        None, "the survey's CRS, where its files have none or a wrong one", metavar="CRS"
    )
    control_crs: CRSLike | None = option(
        None, "the control's CRS, if it is not the survey's or its file's", metavar="CRS"
    )
    height_field: str | None = shared_option("height_field")
    columns: str | None = shared_option("columns")
    keep_flagged: bool = shared_option("keep_flagged")
