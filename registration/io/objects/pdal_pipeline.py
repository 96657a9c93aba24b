"""python-pdal's pipelines. One that has not run yet is executed."""

import json
from typing import Any

import numpy as np

from registration.core.cloud import AXES, Cloud
from registration.core.errors import InputError


def survey_of(value: Any, name: str) -> Cloud:
    try:
        try:
            arrays = value.arrays
        except RuntimeError:
            value.execute()
            arrays = value.arrays
    except RuntimeError as error:
        raise InputError(f"{name}: failed: {' '.join(str(error).split())}") from None
    if not arrays:
        raise InputError(f"{name}: gives no points")
    return Cloud.from_array(np.concatenate(arrays), _crs_of(value), name)


def _crs_of(pipeline: Any) -> str | None:
    """The CRS of the last stage that states one."""
    metadata = pipeline.metadata
    stages = (json.loads(metadata) if isinstance(metadata, str) else metadata)["metadata"]
    for stage in reversed(pipeline.stages):
        own = stages.get(stage.type, {})
        own = own[-1] if isinstance(own, list) else own
        srs = own.get("srs", {})
        if wkt := srs.get("compoundwkt") or srs.get("wkt") or own.get("comp_spatialreference"):
            return str(wkt)
    return None


def like(value: Any, moved: Cloud) -> Any:
    """A pipeline that has run, and that further stages can follow."""
    import pdal

    columns = {**dict(zip(AXES, moved.xyz.T, strict=True)), **moved.attributes}
    points = np.empty(len(moved), [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        points[name] = values
    stage = pdal.Filter.merge()
    if moved.crs is not None:  # An array has no CRS, and only this filter gives it one.
        stage = pdal.Filter.reprojection(in_srs=(wkt := moved.crs.to_wkt()), out_srs=wkt)
    pipeline = pdal.Pipeline([stage], [points])
    pipeline.execute()
    return pipeline
