"""What a method hands over to be judged."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

from registration.core.result import Step
from registration.core.transform import Transform
from registration.quality.stable import StableGround


@dataclass(frozen=True, eq=False)
class Estimate:
    """A transform that has not been judged yet.

    Attributes:
        free: The parameters of `core.motion` that were fitted. The data must fix each of them.
        ground: The stable ground that the fit rests on, where the method looked for it.
        reasons: The method's own grounds for rejecting its result.
        vertical: Whether the method compares heights, so that the verdict should too.
        steps: The methods that were run, where this one only chose them.
        simulations: Random transforms that fit the data as well.
        details: Figures for the method's step in the report.
    """

    transform: Transform
    free: tuple[int, ...]
    ground: StableGround | None = None
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    vertical: bool = False
    steps: tuple[Step, ...] = ()
    simulations: tuple[Transform, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)


def combined(estimates: Sequence[Estimate]) -> Estimate:
    """One estimate for several in a row. The last one says which ground is stable."""
    count = max(len(estimate.simulations) for estimate in estimates)
    drawn = [itertools.cycle(e.simulations or [e.transform]) for e in estimates]
    return replace(
        estimates[-1],
        simulations=tuple(reduce(Transform.then, map(next, drawn)) for _ in range(count)),
        transform=reduce(Transform.then, (estimate.transform for estimate in estimates)),
        free=tuple(sorted({parameter for estimate in estimates for parameter in estimate.free})),
        reasons=tuple(reason for estimate in estimates for reason in estimate.reasons),
        notes=tuple(note for estimate in estimates for note in estimate.notes),
        steps=tuple(step for estimate in estimates for step in estimate.steps),
    )
