"""A run's results as layers: rasters, point clouds, and the residuals at surveyed points."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsField,
    QgsFields,
    QgsGeometry,
    QgsPoint,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import QVariant

RESIDUALS = "residuals"
_HINTS = {
    **dict.fromkeys((".tif", ".tiff"), QgsProcessingUtils.LayerHint.Raster),
    **dict.fromkeys((".las", ".laz"), QgsProcessingUtils.LayerHint.PointCloud),
}
_COLUMNS = {
    "name": QVariant.String,
    **dict.fromkeys(("dx", "dy", "dz"), QVariant.Double),
    **dict.fromkeys(("used", "blunder"), QVariant.Bool),
    "reason": QVariant.String,
}


def load_file(path: Path, context: QgsProcessingContext, feedback: QgsProcessingFeedback) -> None:
    """Load a raster or a point cloud when the run is over. Other files are no layers."""
    hint = _HINTS.get(path.suffix.lower())
    if hint is None:
        return
    layer = QgsProcessingUtils.mapLayerFromString(str(path), context, True, hint)
    if layer is None:
        feedback.pushWarning(f"{path} is written, but this QGIS cannot open it.")
    else:
        load(layer.id(), path.stem, context)


def load(layer_id: str, name: str, context: QgsProcessingContext) -> None:
    if context.project() is not None:
        details = QgsProcessingContext.LayerDetails(name, context.project(), name)
        details.forceName = True
        context.addLayerToLoadOnCompletion(layer_id, details)


def write_residuals(
    algorithm: QgsProcessingAlgorithm,
    parameters: Mapping[str, object],
    context: QgsProcessingContext,
    report: Mapping[str, Any],
) -> str | None:
    """Write the report's checkpoints, or else its control points, and return the layer's id."""
    accuracy = report.get("accuracy") or report.get("control")
    if not accuracy:
        return None
    fields = QgsFields()
    for name, kind in _COLUMNS.items():
        fields.append(QgsField(name, kind))
    crs = QgsCoordinateReferenceSystem(report.get("crs") or "")
    sink, layer_id = algorithm.parameterAsSink(
        parameters, RESIDUALS, context, fields, QgsWkbTypes.Point, crs
    )
    if sink is None:
        return None
    for point in accuracy["points"]:
        feature = QgsFeature(fields)
        feature.setGeometry(QgsGeometry(QgsPoint(*point["position"][:2])))
        feature.setAttributes([point.get(name) for name in _COLUMNS])
        sink.addFeature(feature)
    return str(layer_id)
