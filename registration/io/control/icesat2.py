"""ICESat-2's heights of land ice (ATL06) and of terrain (ATL08), less the flagged segments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from registration.core.arrays import Flags, Values
from registration.core.control import NAME, SIGMA, ControlPoints
from registration.io.files import FormatError
from registration.io.other_formats import ICESAT2_BEAMS, ICESAT2_SEGMENTS
from registration.io.point_fields import heights_in, named_field, without_fills
from registration.runtime.extras import import_optional

#: Each product's height, its sigma, and the segment's number.
_FIELDS = {
    "ATL06": ("h_li", "h_li_sigma", "segment_id"),
    "ATL08": ("h_te_best_fit", "h_te_uncertainty", "segment_id_beg"),
}
#: Each is 1 for a segment that is not to be trusted.
_FLAGS = {
    "ATL06": ("atl06_quality_summary",),
    # Far from the reference DEM; on water; under cloud or blowing snow.
    "ATL08": ("terrain_flg", "segment_watermask", "layer_flag"),
}


def read_granule(path: str, product: str, height_field: str | None) -> ControlPoints:
    if product not in _FIELDS:
        raise FormatError(f"is ICESat-2's {product}; only ATL06 and ATL08 serve as control")
    h5py = import_optional("h5py", FormatError)
    try:
        with h5py.File(path) as file:
            groups = {b: file.get(f"{b}/{ICESAT2_SEGMENTS[product]}") for b in ICESAT2_BEAMS}
            beams = [_beam(b, g, product, height_field) for b, g in groups.items() if g]
    except (OSError, KeyError, RuntimeError, ValueError):
        raise FormatError("the granule is truncated or damaged; download it again") from None
    if not (beams := [beam for beam in beams if beam]):
        raise FormatError("none of its beams has a segment with a position")
    fields = {key: np.concatenate([beam[key] for beam in beams]) for key in beams[0]}
    xyz = without_fills(np.column_stack([fields[key] for key in ("longitude", "latitude", "z")]))
    notes: list[str] = []
    kept = sound_segments(fields, np.isfinite(xyz.sum(axis=1)), notes)
    attributes = {key: fields[key][kept] for key in (NAME, SIGMA)}
    return ControlPoints(xyz[kept], attributes, "EPSG:4979", path, notes=tuple(notes))  # type: ignore[arg-type]


def _beam(beam: str, group: Any, product: str, height_field: str | None) -> dict[str, Values]:
    """The fields that we use. A subset of a granule may lack the flags and sigmas."""
    if "latitude" not in group:
        return {}
    shape, datasets = group["latitude"].shape, {}

    def collect(name: str, item: Any) -> None:
        if getattr(item, "shape", None) == shape:
            datasets[name.rpartition("/")[2]] = item

    group.visititems(collect)
    height, sigma, number = _FIELDS[product]
    if height_field is not None:
        height = named_field(datasets, height_field.rpartition("/")[2])
    if absent := [name for name in ("longitude", height) if name not in datasets]:
        raise FormatError(f"its beam {beam} has no {absent[0]}")

    def values(name: str, default: Values) -> Values:
        return datasets[name][:] if name in datasets else default

    numbers = values(number, np.arange(1, shape[0] + 1))
    sigmas = without_fills(values(sigma, np.full(shape, np.nan)).astype(np.float64))
    return {
        NAME: np.char.add(f"{beam}-", numbers.astype(str)),
        SIGMA: np.where(sigmas > 0, sigmas, np.nan),
        "z": heights_in({height: datasets[height][:]}, height),
        **{name: datasets[name][:].astype(np.float64) for name in ("longitude", "latitude")},
        **{name: values(name, np.zeros(shape, np.int8)) for name in _FLAGS[product]},
    }


def quality_fields(fields: Mapping[str, Values]) -> list[str]:
    """The fields that are ICESat-2's flags. A shapefile keeps ten letters of a name."""
    known = {name[:end] for names in _FLAGS.values() for name in names for end in (10, None)}
    return [name for name in fields if name.lower() in known]


def sound_segments(fields: Mapping[str, Values], has_height: Flags, notes: list[str]) -> Flags:
    """Which segments have a height and no flag."""
    kept, counts = has_height.copy(), {"with no height": int((~has_height).sum())}
    for name in quality_fields(fields):
        flagged = kept & np.isin(fields[name].astype(str), ("1", "1.0", "True"))
        counts[f"flagged by {name}"] = int(flagged.sum())
        kept &= ~flagged
    causes = ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)
    if causes and not kept.any():
        raise FormatError(f"has no ICESat-2 segment that can be used: {causes}")
    if causes:
        notes.append(f"Of {len(kept):,} ICESat-2 segments, these were left out: {causes}.")
    return kept
