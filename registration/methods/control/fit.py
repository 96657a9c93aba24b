"""What a fit to control points or to targets hands over to be judged."""

from dataclasses import dataclass, field

import numpy as np

from registration.core.arrays import Floats
from registration.core.frame import Frame
from registration.core.motion import PARAMETERS
from registration.quality.accuracy import PointResidual
from registration.quality.control_evidence import ControlEvidence
from registration.quality.uncertainty import Precision


@dataclass(frozen=True, eq=False)
class ControlFit:
    """A pose in `frame`, and how the surveyed points lie from it.

    Attributes:
        precision: Of the `free` parameters, about `centre`.
        radius: The RMS distance of the survey from that centre.
        held: A column of the seven parameters for each direction that was left as given.
        before, after: Each used point's residual: a height difference, or a target's distance.
        second_body: The blunders that agree with each other, as a share of the points used.
    """

    frame: Frame
    pose: Floats
    free: tuple[int, ...]
    precision: Precision
    centre: Floats
    radius: float
    evidence: ControlEvidence
    points: list[PointResidual]
    before: Floats
    after: Floats
    held: Floats = field(default_factory=lambda: np.empty((PARAMETERS, 0)))
    second_body: float = 0
    notes: tuple[str, ...] = ()
