"""How a mesh takes part in a comparison, and what its distances' sign means."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from registration.change_detection.options import ChangeOptions
from registration.core.errors import InputError
from registration.core.mesh import Mesh
from registration.core.raster import Data, Raster
from registration.geometry.sampling import extent
from registration.io.chunked.rasters import RasterSource
from registration.io.surveys import Source
from registration.preparation.meshes import edge_length, has_surface, on_surface
from registration.preparation.selection import sample_xyz

if TYPE_CHECKING:
    from registration.change_detection.signed_distance import SignedDistance

#: The vertices of a mesh say little of its faces once those are this share of its width.
COARSE = 0.1


def as_compared(
    fixed: Data | Source, moving: Data | Source, options: ChangeOptions
) -> tuple[Data | Source, bool, list[str]]:
    """The fixed survey, whether distances are to its faces, and notes."""
    notes = []
    if isinstance(moving, Mesh) and has_surface(moving):
        if edge_length(moving) > COARSE * extent(sample_xyz(moving)):
            raise InputError(
                f"{moving.name}: its faces are too large for its vertices to show change; give "
                "the model first and the scan second"
            )
        notes.append(f"{moving.name} was compared at its vertices.")
    if not isinstance(fixed, Mesh) or not has_surface(fixed):
        return fixed, False, notes
    of_m3c2 = options.radius, options.normal_radius, options.progressive, options.normals != "fixed"
    if not isinstance(moving, Raster | RasterSource) and not any(of_m3c2):
        return fixed, True, notes
    notes.append(f"{fixed.name} was compared as points on its surface, and not by its faces.")
    return on_surface(fixed, None if isinstance(moving, Source) else moving), False, notes


def sign_notes(name: str, distance: SignedDistance, has_viewpoint: bool) -> list[str]:
    notes = []
    if distance.rewound:
        notes.append(
            f"{distance.rewound:,} faces of {name} were wound against their neighbours, and were "
            "taken as turned over."
        )
    if not distance.is_closed:
        side = "from which its faces run anticlockwise"
        if abs(up := distance.facing[2]) > 0.5:
            side += f", which is {'above' if np.sign(up) > 0 else 'below'} it"
        side = "of the viewpoint" if has_viewpoint else side
        notes.append(f"{name} is not closed, so a distance is positive on the side {side}.")
    return notes
