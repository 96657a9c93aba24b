"""Read control points: typed text, vector files, ICESat-2 granules, and small point clouds."""

from registration.io.control.sources import is_short_text, read_control
from registration.io.other_formats import is_control_format

__all__ = ["is_control_format", "is_short_text", "read_control"]
