"""The algorithms' forms, as tools/qgis_forms.py generates them, and their command lines."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Union

FILE = Path(__file__).with_name("forms.json")
#: The choice that leaves an option to the command.
AUTOMATIC = "(automatic)"
Value = Union[str, bool, float, list[str], None]


@dataclass(frozen=True)
class Field:
    """One argument of a command, as a form shows it.

    Attributes:
        kind: layer, layers, file, crs, choice, switch, integer, number, text, output or folder.
        flag: Empty for a positional argument.
        accepts: A choice's words, a layer's types, or an output's suffixes.
        created: Whether an output is written unless the user skips it.
    """

    name: str
    label: str
    help: str
    kind: str
    flag: str = ""
    accepts: Sequence[str] = ()
    default: Value = None
    required: bool = False
    advanced: bool = False
    created: bool = False

    @property
    def is_destination(self) -> bool:
        return self.kind in ("output", "folder")


@dataclass(frozen=True)
class Form:
    """A subcommand of `pdalreg` and its fields."""

    command: str
    purpose: str
    fields: Sequence[Field]

    def arguments(self, values: Mapping[str, Value]) -> list[str]:
        """What follows `pdalreg`. With = and --, a value that begins with a dash stays a value."""
        flags: list[str] = []
        positional: list[str] = []
        for field in self.fields:
            value = values.get(field.name)
            # A default is left out, since a method refuses the flags of other methods.
            if value in (None, "", AUTOMATIC, field.default):
                continue
            words = value if isinstance(value, list) else [str(value)]
            if not field.flag:
                positional += words
            elif field.kind == "switch" or list(field.accepts) == [AUTOMATIC, "yes", "no"]:
                flags.append(field.flag if value in (True, "yes") else f"--no-{field.flag[2:]}")
            else:
                flags += [f"{field.flag}={word}" for word in words]
        return [self.command, *flags, "--", *positional]


def read_forms() -> list[Form]:
    return [
        Form(form["command"], form["purpose"], [Field(**field) for field in form["fields"]])
        for form in json.loads(FILE.read_text(encoding="utf-8"))
    ]
