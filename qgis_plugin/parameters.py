"""The Processing parameter that shows each kind of field."""

from __future__ import annotations

import html

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterCrs,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
    QgsProcessingParameterMapLayer,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

from .forms import Field

_LAYER_TYPES = {
    "cloud": QgsProcessing.TypePointCloud,
    "raster": QgsProcessing.TypeRaster,
    "points": QgsProcessing.TypeVectorPoint,
    "polygons": QgsProcessing.TypeVectorPolygon,
}
_PLAIN_KINDS = {
    "file": QgsProcessingParameterFile,
    "crs": QgsProcessingParameterCrs,
    "text": QgsProcessingParameterString,
}


def parameter_for(field: Field) -> QgsProcessingParameterDefinition:
    parameter = _of_kind(field)
    parameter.setHelp(html.escape(field.help))
    if field.advanced:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.FlagAdvanced)
    return parameter


def _of_kind(field: Field) -> QgsProcessingParameterDefinition:
    names = field.name, field.label
    settings = {"defaultValue": field.default, "optional": not field.required}
    if field.kind == "layer":
        types = [_LAYER_TYPES[one] for one in field.accepts]
        return QgsProcessingParameterMapLayer(*names, types=types, **settings)
    if field.kind == "layers":
        (only,) = field.accepts
        return QgsProcessingParameterMultipleLayers(*names, _LAYER_TYPES[only], **settings)
    if field.kind == "choice":
        # Words and not numbers, so that a saved model outlives a new choice.
        return QgsProcessingParameterEnum(
            *names, list(field.accepts), defaultValue=field.default, usesStaticStrings=True
        )
    if field.kind == "switch":
        return QgsProcessingParameterBoolean(*names, field.default)
    if field.kind in ("integer", "number"):
        number = QgsProcessingParameterNumber
        kind = number.Integer if field.kind == "integer" else number.Double
        return number(*names, kind, **settings)
    if field.kind == "output":
        formats = ";;".join(f"{one[1:].upper()} files (*{one})" for one in field.accepts)
        return QgsProcessingParameterFileDestination(
            *names, formats, createByDefault=field.created, **settings
        )
    if field.kind == "folder":
        return QgsProcessingParameterFolderDestination(
            *names, createByDefault=field.created, **settings
        )
    return _PLAIN_KINDS[field.kind](*names, **settings)
