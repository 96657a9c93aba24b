"""Write the QGIS plugin's forms.json from the commands' parsers and option classes.

python tools/qgis_forms.py
"""

import argparse
import json
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from registration.change_detection.options import ChangeOptions
from registration.cli.main import COMMANDS
from registration.cli.parser import Parser
from registration.core.options import Option, Options, options_of
from registration.jobs.check import CheckOptions
from registration.methods.factory import METHODS
from registration.multiview.strips.options import StripsOptions

FILE = Path(__file__).resolve().parents[1] / "qgis_plugin" / "forms.json"
AUTOMATIC = "(automatic)"
OPTION_CLASSES: dict[str, list[type[Options]]] = {
    "align": list(METHODS.values()),
    "apply": [],
    "change": [ChangeOptions],
    "check": [CheckOptions],
    "strips": [StripsOptions],
}
#: The layers that an argument takes, by its name or else by its metavar.
LAYERS = {
    "FIXED": ["cloud", "raster", "points"],
    **{one: ["cloud", "raster"] for one in ("MOVING", "SURVEY", "DATA")},
    **{one: ["points"] for one in ("POINTS", "CHECKPOINTS", "targets")},
    **{one: ["raster"] for one in ("RASTER", "DEM", "grid")},
    "TILE": ["cloud"],
    "MASK": ["polygons", "raster"],
    "polygons": ["polygons"],
}
#: The suffixes of each output. Any other flag that says it writes a FILE may have any suffix.
SUFFIXES = {
    "output": [".laz", ".las", ".tif", ".ply", ".e57", ".csv", ".*"],
    "save": [".npz", ".json"],
    "separation": [".tif"],
    "write_stable": [".tif", ".laz"],
    "write_sigma": [".tif"],
}
#: Where a flag's own name would say too little in a form.
LABELS = {
    "dof": "Degrees of freedom",
    "init": "Initial pose",
    "check": "Checkpoints",
    "stable": "Stable ground",
    "unstable": "Unstable ground",
    "force": "Write a rejected result too",
    "save": "Saved transform",
    "separation": "Swath separation",
    "write_stable": "Stable ground found",
    "write_sigma": "Sigmas",
}
Field = dict[str, Any]


def parser_of(command: str) -> Parser:
    parser = Parser(prog=f"pdalreg {command}")
    import_module(f"registration.cli.{command}").configure(parser)
    return parser


def forms_text() -> str:
    """The forms as JSON, with a line for each field."""
    forms = []
    for command in OPTION_CLASSES:
        purpose = f"{COMMANDS[command][0].upper()}{COMMANDS[command][1:]}."
        head = json.dumps({"command": command, "purpose": purpose})[:-1]
        fields = ",\n".join(f"  {json.dumps(field)}" for field in _fields(command))
        forms.append(f'{head}, "fields": [\n{fields}\n]}}')
    return "[\n" + ",\n".join(forms) + "\n]\n"


def _fields(command: str) -> Iterator[Field]:
    parser = parser_of(command)
    everyday = set(parser.everyday.split())
    classes = [options_of(owner) for owner in OPTION_CLASSES[command]]
    for action in parser._actions:
        if action.dest in ("help", "help_all") or action.help == argparse.SUPPRESS:
            continue
        options = [owner[action.dest] for owner in classes if action.dest in owner]
        flags = action.option_strings
        field = {
            "name": action.dest,
            "label": _label(action.dest),
            "help": (action.help or "").replace("%%", "%"),
            **_kind(action, options),
        }
        if flags:
            field["flag"] = next(flag for flag in flags if flag.startswith("--"))
            is_rare = (
                not everyday & set(flags) if everyday else action.dest in ("workers", "scheduler")
            )
            field["advanced"] = is_rare
        if action.required:
            field["required"] = True
        if command == "align" and options:
            field |= _for_methods(field, options)
        yield from _split(field)


def _label(name: str) -> str:
    words = [word.upper() if word in ("crs", "dem") else word for word in name.split("_")]
    label = LABELS.get(name, " ".join(words))
    return label[0].upper() + label[1:]


def _for_methods(field: Field, options: list[Option]) -> Field:
    """Say which methods take an option, unless all do."""
    takers = [name for name, method in METHODS.items() if field["name"] in options_of(method)]
    if len(takers) == len(METHODS):
        return {}
    is_alike = len({option.shown_default for option in options}) == 1
    text = field["help"] if is_alike else f"{options[0].help} (the default is the method's)"
    label = field["label"] + f" ({', '.join(takers)})" * (len(takers) <= 3)
    return {"label": label, "help": f"{text}; for {', '.join(takers)}"}


def _split(field: Field) -> list[Field]:
    """The fields of a flag. Two flags take more than one widget can give."""
    if field["name"] == "report":
        return [
            field
            | {"name": f"report_{kind}", "label": f"Report as {kind.upper()}", "help": text}
            | {"kind": "output", "accepts": [f".{kind}"], "created": True}
            for kind, text in (("html", "a page to read"), ("json", "the figures, for programs"))
        ]
    if field["name"] == "method":
        chain = {"name": "chain", "label": "Chain of methods", "default": None, "advanced": True}
        return [
            field | {"kind": "choice", "accepts": list(METHODS), "help": "how to fit"},
            field | chain | {"help": "several methods joined by +, in place of Method"},
        ]
    return [field]


def _kind(action: argparse.Action, options: list[Option]) -> Field:
    """The kind of widget, with what it accepts and its default."""
    name, metavar = action.dest, str(action.metavar)
    # A default is not passed on, so a form shows one only if every method agrees on it.
    defaults = {option.default: option.shown_default for option in options}
    default = next(iter(defaults)) if len(defaults) == 1 else None
    if not options and action.default != argparse.SUPPRESS:
        default = action.default

    if action.nargs == 0:
        if default is None:
            return _choice(["yes", "no"], None)
        return {"kind": "switch", "default": default}
    if name in SUFFIXES or (metavar == "FILE" and (action.help or "").startswith("write")):
        if metavar == "FOLDER":
            return {"kind": "folder"}
        created = name in ("output", "separation")
        return {"kind": "output", "accepts": SUFFIXES.get(name, [".*"]), "created": created}
    if layers := LAYERS.get(name) or LAYERS.get(metavar):
        return {"kind": "layers" if action.nargs == "+" else "layer", "accepts": layers}
    if metavar == "CRS":
        return {"kind": "crs"}
    if action.choices or "|" in metavar:
        words = [word for option in options for word in option.metavar.split("|")]
        return _choice(list(dict.fromkeys(action.choices or words or metavar.split("|"))), default)
    names_file = any(option.reads_file for option in options) and metavar != "LIST"
    if names_file or metavar in ("FILE", "TRANSFORM"):
        return {"kind": "file"}
    number = _number_type(options[0]) if options else action.type
    # A spin box cannot hold a no-data value such as -3.4028235e38.
    if number in (int, float) and not name.endswith("nodata"):
        return {"kind": "integer" if number is int else "number", "default": default}
    return {"kind": "text", "default": None if default is None else defaults.get(default, default)}


def _choice(words: list[str], default: str | None) -> Field:
    accepts = [AUTOMATIC] * (default is None) + words
    return {"kind": "choice", "accepts": accepts, "default": default or AUTOMATIC}


def _number_type(option: Option) -> type | None:
    """The type that an option's parser makes of a number."""
    for sample in ("0.5", "2", "1000"):
        with suppress(ValueError):
            return type(option.parse(sample))
    return None


if __name__ == "__main__":
    FILE.write_text(forms_text(), encoding="utf-8")
