"""The Processing algorithm that runs one subcommand of `pdalreg`."""

from __future__ import annotations

import html
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingUtils,
)

from . import command, results, sources
from .forms import Field, Form, Value
from .leftovers import Leftovers
from .parameters import parameter_for

Parameters = dict[str, Any]
LOAD, JSON_REPORT = "load", "report_json"
_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".asc", ".img", ".nc", ".hgt", ".jp2", ".bil", ".sdat")


class Algorithm(QgsProcessingAlgorithm):
    """A form and its subcommand. `setting` gives the path of `pdalreg` that the user has set."""

    def __init__(self, form: Form, setting: Callable[[], str]) -> None:
        super().__init__()
        self._form, self._setting = form, setting
        self._fields = {field.name: field for field in form.fields}

    def createInstance(self) -> Algorithm:
        return Algorithm(self._form, self._setting)

    def name(self) -> str:
        return self._form.command

    def displayName(self) -> str:
        return self._form.command.capitalize()

    def shortDescription(self) -> str:
        return self._form.purpose

    def shortHelpString(self) -> str:
        lines = [html.escape(self._form.purpose)]
        lines += [
            f"<b>{field.label}</b>: {html.escape(field.help)}"
            for field in self._form.fields
            if not field.advanced
        ]
        return "\n".join(lines)

    def initAlgorithm(self, configuration: object = None) -> None:
        for field in self._form.fields:
            self.addParameter(parameter_for(field))
        if any(field.is_destination and ".tif" in field.accepts for field in self._form.fields):
            label = "Load the rasters and point clouds that are written"
            self.addParameter(QgsProcessingParameterBoolean(LOAD, label, True))
        if self._fields.keys() & {"check", "checkpoints", "control"}:
            label, points = "Residuals at surveyed points", QgsProcessing.TypeVectorPoint
            self.addParameter(
                QgsProcessingParameterFeatureSink(results.RESIDUALS, label, points, optional=True)
            )

    def checkParameterValues(
        self, parameters: Parameters, context: QgsProcessingContext
    ) -> tuple[bool, str]:
        """As QGIS checks them, but a file need not be one that QGIS can open."""
        for one in self.parameterDefinitions():
            value = parameters.get(one.name(), one.defaultValue())
            if not one.checkValueIsAcceptable(value):
                return False, f"{one.description()}: the value is missing or wrong"
        return True, ""

    def processAlgorithm(
        self, parameters: Parameters, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Parameters:
        values = self._values(parameters, context)
        outputs = {
            name: str(values[name])
            for name, field in self._fields.items()
            if field.is_destination and values[name]
        }
        self._refuse_overwriting(parameters, context, outputs)
        if JSON_REPORT in values and not values[JSON_REPORT]:  # The reasons are read from it.
            values[JSON_REPORT] = QgsProcessingUtils.generateTempFilename("report.json")
        ending = self._run(values, outputs, feedback)
        if ending.status not in (0, command.REJECTED):
            raise QgsProcessingException(ending.error)

        report = {}
        if JSON_REPORT in values:
            report = json.loads(Path(str(values[JSON_REPORT])).read_text(encoding="utf-8"))
        written: Parameters = {name: path for name, path in outputs.items() if Path(path).exists()}
        if ending.status == command.REJECTED:
            message = " ".join(["Rejected:", *report["reasons"]])
            if "report_html" in written:
                feedback.pushInfo(f"The report is {written['report_html']}")
            if not values.get("force"):
                raise QgsProcessingException(message)
            feedback.reportError(message)
            return written
        if self.parameterDefinition(LOAD) and self.parameterAsBoolean(parameters, LOAD, context):
            for path in map(Path, written.values()):
                for file in sorted(path.iterdir()) if path.is_dir() else [path]:
                    results.load_file(file, context, feedback)
        if self.parameterDefinition(results.RESIDUALS):
            written[results.RESIDUALS] = results.write_residuals(self, parameters, context, report)
        feedback.setProgress(100)
        return written

    def _run(
        self, values: dict[str, Value], outputs: dict[str, str], feedback: QgsProcessingFeedback
    ) -> command.Ending:
        def show_progress(activity: str) -> None:
            if share := re.search(r": (\d+)%$", activity):
                feedback.setProgress(int(share[1]))
            else:
                feedback.setProgressText(activity)

        folders = [path for name, path in outputs.items() if self._fields[name].kind == "folder"]
        tiles = [tile for one in values.values() if isinstance(one, list) for tile in one]
        leftovers = Leftovers(outputs.values(), folders, tiles)
        try:
            arguments = [command.find_command(self._setting()), *self._form.arguments(values)]
            ending = command.run(
                arguments, show_progress, feedback.pushConsoleInfo, feedback.isCanceled
            )
        except command.CommandError as error:
            raise QgsProcessingException(str(error)) from None
        if feedback.isCanceled():
            leftovers.remove(with_scratch=ending.was_killed)
            raise QgsProcessingException("Cancelled.")
        return ending

    def _values(self, parameters: Parameters, context: QgsProcessingContext) -> dict[str, Value]:
        values = {
            name: self._value(field, parameters, context) for name, field in self._fields.items()
        }
        survey = values.get("moving") or values.get("data")
        if survey and _given(parameters, "output", context) == QgsProcessing.TEMPORARY_OUTPUT:
            name = "change" if self.name() == "change" else "aligned"
            values["output"] = QgsProcessingUtils.generateTempFilename(name + _suffix(str(survey)))
        return values

    def _value(self, field: Field, parameters: Parameters, context: QgsProcessingContext) -> Value:
        given = _given(parameters, field.name, context)
        if given is None:
            return None
        if field.kind in ("layer", "layers"):
            paths = [sources.readable_path(one, context) for one in _layers(given, context)]
            return paths if field.kind == "layers" else paths[0]
        if field.kind == "crs":
            crs = self.parameterAsCrs(parameters, field.name, context)
            if not crs.isValid():  # The command may know it, or will say that it does not.
                return given if isinstance(given, str) else None
            is_known = crs.authid().startswith("EPSG:")
            return crs.authid() if is_known else crs.toWkt(QgsCoordinateReferenceSystem.WKT2_2019)
        readers: dict[str, Callable[..., Value]] = {
            "switch": self.parameterAsBoolean,
            "integer": self.parameterAsInt,
            "number": self.parameterAsDouble,
            "output": self.parameterAsFileOutput,
            "folder": self.parameterAsFileOutput,
        }
        read = readers.get(field.kind) or self.parameterAsString
        return read(parameters, field.name, context)

    def _refuse_overwriting(
        self, parameters: Parameters, context: QgsProcessingContext, outputs: dict[str, str]
    ) -> None:
        """The command cannot: it sees only a copy of a vector layer, and not the residuals."""
        residuals = _given(parameters, results.RESIDUALS, context) or ""
        taken = {Path(str(path)).resolve() for path in (*outputs.values(), residuals) if path}
        for name, field in self._fields.items():
            if field.kind == "layer" and (given := _given(parameters, name, context)) is not None:
                path = sources.stored_at(sources.layer_or_path(given, context))
                if path and Path(path).resolve() in taken:
                    raise QgsProcessingException(f"{path}: is an input; choose another output")


def _given(parameters: Parameters, name: str, context: QgsProcessingContext) -> object:
    """A parameter's value, or None if it is left empty."""
    value = sources.plain(parameters.get(name), context)
    return None if isinstance(value, (str, list, type(NULL))) and not value else value


def _layers(given: object, context: QgsProcessingContext) -> list[Any]:
    several = given if isinstance(given, list) else [given]
    return [sources.layer_or_path(one, context) for one in several]


def _suffix(survey: str) -> str:
    """The suffix of a temporary output, which has the survey's kind."""
    suffix = Path(survey.partition("?")[0] if "://" in survey else survey).suffix.lower()
    if suffix in _RASTER_SUFFIXES:
        return ".tif"
    return ".laz" if suffix in ("", ".vpc") else suffix
