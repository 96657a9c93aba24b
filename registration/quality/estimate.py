"""What a method hands over to be judged."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from registration.core.transform import Transform
from registration.quality.stable import StableGround


@dataclass(frozen=True, eq=False)
class Estimate:
    """A transform that has not been judged yet.

    Attributes:
        free: The parameters of `core.motion` that were fitted. The data must fix each of them.
        ground: The stable ground that the fit rests on, where the method looked for it.
        reasons: The method's own grounds for rejecting its result.
        details: Figures for the method's step in the report.
    """

    transform: Transform
    free: tuple[int, ...]
    ground: StableGround | None = None
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
