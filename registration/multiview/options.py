"""The options of a job of many scans. The pairwise method's own are given beside them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from registration.core.arrays import PathLike
from registration.core.motion import DOF
from registration.core.options import Options, choice, option, path, several
from registration.methods.base import Chain, Method


@dataclass(frozen=True, kw_only=True)
class MultiscanOptions(Options):
    """Join many scans or epochs in any order and any pose, and say what to scan again."""

    method: str | Method | Chain = option(
        "auto", "the method that registers each pair of scans", metavar="NAME"
    )
    dof: str | None = choice(None, "what may change; by default rigid, or what epochs support", DOF)
    datum: str | None = choice(
        None,
        "whether the first scan stays in place, or the mean; by default free with a DEM",
        ("first", "free"),
    )
    fixed: Sequence[PathLike | float] | None = option(
        None,
        "the scans that stay in place, by file, name or value of split_by; by default see datum",
        several(lambda name: name),
        metavar="LIST",
    )
    split_by: str | None = option(
        None, "the dimension that tells the scans within a cloud apart", str, metavar="NAME"
    )
    cache: PathLike | None = option(
        None,
        "where to keep pairwise results for the next run; by default in the output's folder",
        path,
        metavar="FOLDER",
    )
