"""The command and the PDAL pipeline that do a job again."""

import json
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.options import Options, options_of
from registration.core.raster import Raster
from registration.io.chunked.rasters import RasterSource
from registration.io.data import is_path
from registration.io.pipelines import las_writer
from registration.io.remote.urls import Url, is_url, located

_SECRET_LEFT_OUT = "Each URL is shown without its query and password. Add them again."
_PLAIN_WORD = re.compile(r"[\w@+=:,./-]+")
#: What sh or cmd.exe still acts on between double quotes.
_ACTIVE_IN_QUOTES = re.compile(r'[$`!\r\n]|%.*%|\\([\\"]|$)')


def command_line(arguments: Iterable[str]) -> str:
    """A command that can be pasted into a POSIX shell and into cmd.exe.

    An argument that no spelling gives to both is quoted for this system's shell.
    """
    return " ".join(map(_quoted, arguments))


def _quoted(argument: str) -> str:
    if _PLAIN_WORD.fullmatch(argument):
        return argument
    # For cmd.exe even an escaped quote ends the quoted text, and lays bare what follows.
    pieces = argument.split('"')
    is_bared = len(pieces) % 2 == 0 or re.search("[&|<>^]", "".join(pieces[1::2]))
    if not (is_bared or _ACTIVE_IN_QUOTES.search(argument)):
        return '"' + '\\"'.join(pieces) + '"'
    if sys.platform == "win32":
        return re.sub(r'["%!^&|<>()]', r"^\g<0>", subprocess.list2cmdline([argument]))
    return shlex.quote(argument)


@dataclass
class Rerun:
    """A command's `arguments` and a pipeline's `stages`, and `remarks` on where they differ.

    `files` are the paths that they name.
    """

    arguments: list[str] = field(default_factory=list)
    stages: list[Any] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)

    @property
    def command(self) -> str:
        return command_line(["pdalreg", *self.arguments])

    @property
    def pipeline(self) -> str:
        lines = (json.dumps(stage, ensure_ascii=False) for stage in self.stages)
        return "[\n  " + ",\n  ".join(lines) + "\n]"

    def file(self, source: Any, stand_in: str) -> str:
        """An input's name, spelt so as not to pass for a flag; `stand_in` for data in memory."""
        if not is_path(source):
            self.remarks.append(f"Some data were given in memory. Save them as {stand_in}.")
            return stand_in
        if isinstance(url := located(source), Url):
            if url.address != url and _SECRET_LEFT_OUT not in self.remarks:
                self.remarks.append(_SECRET_LEFT_OUT)
            return url
        self.files.append(name := os.fspath(source))
        return f".{os.sep}{name}" if name.startswith("-") else name

    def changed_options(self, owners: Sequence[Options]) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON holds them."""
        found: dict[str, Any] = {}
        for owner in owners:
            for name, described in options_of(type(owner)).items():
                value = getattr(owner, name)
                is_default = type(value) is type(described.default) and value == described.default
                if not is_default and name not in found:
                    found[name] = self._as_json(name, value)
        for name in found.keys() - {"init"}:
            if len({repr(getattr(owner, name)) for owner in owners if hasattr(owner, name)}) > 1:
                self.remarks.append(f"The steps differed in {name}, which only Python allows.")
        return found

    def as_json(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options that are set, as JSON holds them."""
        return {
            name: self._as_json(name, tuple(one) if isinstance(one, list) else one)
            for name, one in options.items()
            if one is not None
        }

    def _as_json(self, name: str, value: Any) -> Any:
        if is_url(value):
            return self.file(value, name)
        if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113 (WKT is too long a Path)
            self.files.append(value)
        if isinstance(value, bool | int | float | str):
            return value
        if name == "init" and isinstance(value, np.ndarray | list) and np.shape(value) == (4, 4):
            return " ".join(map(repr, np.ravel(value).tolist()))
        if isinstance(value, tuple):
            return [self._as_json(name, one) for one in value]
        for text in ("wkt", "srs"):  # A shapely polygon, and a pyproj CRS.
            if isinstance(getattr(value, text, None), str):
                return getattr(value, text)
        return self.file(value, f"{name}-file")

    def add_flags(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                self.arguments.append(f"--{flag}" if value else f"--no-{flag}")
            elif value is not None:
                text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
                self.arguments += [f"--{flag}={text}"] if text[:1] == "-" else [f"--{flag}", text]

    def add_pair(self, verb: str, files: Sequence[Any], moving: object, heights: Floats) -> str:
        """Start a job of two surveys, and return the fixed file. `heights` are the moving one's."""
        fixed = self.file(files[0], "fixed.laz")
        self.arguments += [verb, fixed, self.add_reader(files[1], "moving", moving, heights)]
        return fixed

    def add_reader(self, file: Any, role: str, survey: object, heights: Floats) -> str:
        """Start the pipeline with the survey that has these `heights`, and return its file."""
        is_dem = isinstance(survey, Raster | RasterSource)
        name = self.file(file, f"{role}.tif" if is_dem else f"{role}.laz")
        if not is_dem:
            self.stages.append({"tag": role, "filename": name})
            return name
        low, high = heights.min(), heights.max()
        # PDAL reads the gaps too, as points at the nodata value.
        limits = f"Z[{low - (high - low) / 2 - 1:.9g}:{high + (high - low) / 2 + 1:.9g}]"
        reader = {"tag": role, "type": "readers.gdal", "filename": name, "header": "Z"}
        self.stages += [reader, {"type": "filters.range", "limits": limits}]
        self.remarks.append(f"PDAL reads the {role} DEM as points, so its result differs a little.")
        return name

    def add_writer(self, output: Any, stand_in: str, points: Floats) -> None:
        """End the pipeline with a writer of LAZ beside the job's own output, and never over it."""
        self.files.append(str(stem := Path(output or stand_in)))
        self.stages.append(las_writer(str(stem.parent / f"{stem.stem}.pdal.laz"), points))
