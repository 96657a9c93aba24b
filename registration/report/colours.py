"""The colours of every picture, so that a page and the viewer read alike."""

import numpy as np

from registration.core.arrays import Floats

#: Okabe and Ito's, which most colour-blind people can tell apart. Fixed first, then moving.
SCAN_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442")
SCAN_COLOUR_NAMES = ("blue", "orange", "green", "pink", "sky blue", "vermilion", "yellow")
FIXED, MOVING = SCAN_COLOURS[:2]
UNKNOWN = "#b0b0b0"
#: Matplotlib's maps: red is below or lost, and blue above or gained.
SIGNED, UNSIGNED = "RdBu", "viridis"


def scale_limit(*values: Floats) -> float:
    """The end of one colour scale for all of these, which a few outliers do not stretch."""
    sizes = [np.abs(some[np.isfinite(some)]) for some in values]
    return max((float(np.quantile(size, 0.95)) for size in sizes if len(size)), default=0) or 1.0
