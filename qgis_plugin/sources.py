"""From a layer, or a parameter's value that names one, to a file that the command reads."""

from __future__ import annotations

import re
from pathlib import Path

from qgis.core import (
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProperty,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsVectorLayer,
)


def plain(value: object, context: QgsProcessingContext) -> object:
    """A parameter's value, out of the wrappers that dialogs and models put around it."""
    if isinstance(value, QgsProcessingOutputLayerDefinition):
        value = value.sink
    if isinstance(value, QgsProcessingFeatureSourceDefinition):
        value = value.source
    if isinstance(value, QgsProperty):
        value = value.value(context.expressionContext())[0]
    return value


def layer_or_path(value: object, context: QgsProcessingContext) -> QgsMapLayer | str:
    """A file is not opened: QGIS cannot read some of ours, and would index a point cloud."""
    value = plain(value, context)
    if isinstance(value, QgsMapLayer):
        return value
    text = str(value)
    is_uri = "|" in text or text.startswith("file:")
    if text.startswith("file:") and "?" in text:
        layer = QgsVectorLayer(text, "points", "delimitedtext")
    else:
        layer = QgsProcessingUtils.mapLayerFromString(text, context, is_uri)
    return layer if layer is not None and layer.isValid() else text


def stored_at(source: QgsMapLayer | str) -> str:
    """The file or URL behind a layer, or an empty string if it has none."""
    if isinstance(source, str):
        return source
    parts = QgsProviderRegistry.instance().decodeUri(source.providerType(), source.source())
    return str(parts.get("path") or "")


def readable_path(source: QgsMapLayer | str, context: QgsProcessingContext) -> str:
    """A file that holds what the layer shows, and no more."""
    if isinstance(source, str):
        return source
    if isinstance(source, QgsVectorLayer):
        if source.isSpatial():
            return _exported(source, context)
        is_whole = Path(stored_at(source)).suffix.lower() in (".csv", ".tsv", ".txt")
    elif source.providerType() == "gdal":
        if source.source().startswith("/vsicurl/"):
            return str(source.source().removeprefix("/vsicurl/"))
        is_whole = Path(source.source()).exists()  # Not so for one of several rasters in a file.
    else:
        is_whole = source.providerType() in ("pdal", "copc", "vpc")
    if not is_whole or getattr(source, "subsetString", str)():
        raise QgsProcessingException(
            f"The layer {source.name()} is filtered, or is not a file of its own. Export it first."
        )
    return stored_at(source) or str(source.source())


def _exported(layer: QgsVectorLayer, context: QgsProcessingContext) -> str:
    """A GeoPackage of this layer alone, with its filter, its edits and the CRS that QGIS has."""
    name = re.sub(r"\W+", "_", layer.name())[:60] or "layer"
    path = str(QgsProcessingUtils.generateTempFilename(f"{name}.gpkg"))
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.fileEncoding = "GPKG", "UTF-8"
    options.layerOptions = ["FID=exported_fid"]  # The layer's own fid need not be unique.
    code, message, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, path, context.transformContext(), options
    )
    if code != QgsVectorFileWriter.NoError:
        raise QgsProcessingException(f"The layer {layer.name()} cannot be exported: {message}")
    return path
