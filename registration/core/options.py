"""Options: dataclass fields that also give a command's flags, a stage's `pdalargs` and the docs.

A parser takes the value as Python, JSON or a command line gives it, and returns the Python value.
It raises ValueError with the words that follow "must be".
"""

import dataclasses
import difflib
import inspect
import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from registration.core.errors import UsageError

Parser = Callable[[Any], Any]


@dataclass(frozen=True)
class Option:
    """One option: its default, its help, and the parser that checks a value."""

    default: Any
    help: str
    parse: Parser
    metavar: str
    reads_file: bool

    @property
    def shown_default(self) -> str:
        """The default as it would be typed."""
        values = self.default if isinstance(self.default, tuple) else [self.default]
        return ",".join(str(v).lower() if isinstance(v, bool) else str(v) for v in values)


def option(
    default: Any,
    help: str,
    parse: Parser = lambda value: value,
    *,
    metavar: str = "VALUE",
    reads_file: bool = False,
) -> Any:
    """A dataclass field. `reads_file` marks a value that may name an input file."""
    described = Option(default, help, parse, metavar, reads_file)
    return dataclasses.field(default=default, metadata={"option": described})


def choice(default: str | None, help: str, choices: Iterable[str]) -> Any:
    """A dataclass field that takes one of some words."""
    allowed = tuple(choices)

    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in allowed:
            raise ValueError(f"one of {', '.join(allowed)}")
        return value

    return option(default, help, parse, metavar="|".join(allowed))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of a dataclass of options.

    It checks every field on construction, so all front doors refuse the same values.
    """

    def __post_init__(self) -> None:
        for name, described in options_of(type(self)).items():
            value = getattr(self, name)
            try:
                parsed = described.default if value is None else described.parse(value)
            except ValueError as error:
                shown = " ".join(repr(value).split())[:60]
                raise UsageError(f"{name} must be {error}, not {shown}") from None
            object.__setattr__(self, name, parsed)


OwnOptions = TypeVar("OwnOptions", bound=Options)


def popped(owner: type[OwnOptions], given: dict[str, Any]) -> OwnOptions:
    """A class's options, which are removed from `given` so that the rest can be passed on."""
    return owner(**{key: given.pop(key, None) for key in options_of(owner)})


def options_of(owner: type[Options]) -> dict[str, Option]:
    fields = dataclasses.fields(owner)
    return {f.name: f.metadata["option"] for f in fields if "option" in f.metadata}


def summary_of(owner: object) -> str:
    """The first line of a docstring, which the command's help and the manual repeat."""
    return (owner.__doc__ or "").strip().partition("\n")[0]


def with_parameters(owner: type[Options]) -> str:
    """The class's docstring, with a NumPy-style Parameters section made from its options."""
    lines, types = ["Parameters", "----------"], {f.name: f.type for f in dataclasses.fields(owner)}
    for name, one in options_of(owner).items():
        kind = inspect.formatannotation(types[name]).strip("'").removesuffix(" | None")
        default = "optional" if one.default is None else f"default {one.default!r}"
        lines += [f"{name} : {kind}, {default}", f"    {one.help[0].upper()}{one.help[1:]}."]
    text, *sections = re.split(r"\n\n(?=\w+\n-+\n)", inspect.cleandoc(owner.__doc__ or ""))
    return "\n\n".join([text, "\n".join(lines), *sections])


def files_named(chosen: Options) -> list[Any]:
    """The options' values that may name an input file."""
    described = options_of(type(chosen))
    values = [getattr(chosen, name) for name in described if described[name].reads_file]
    return [one for value in values for one in (value if isinstance(value, tuple) else [value])]


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    """Raise a UsageError for the first of `given` that is not `known`, with the likely meaning."""
    names = list(known)
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(name, names, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
            raise UsageError(f"unknown {what} {name!r}; {hint}")


def _number(value: Any, accepts: Callable[[float], bool], expected: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        raise ValueError(expected) from None
    if not math.isfinite(number) or not accepts(number):
        raise ValueError(expected)
    return number


def positive(value: Any) -> float:
    return _number(value, lambda number: number > 0, "a number above 0")


def not_negative(value: Any) -> float:
    return _number(value, lambda number: number >= 0, "a number of 0 or more")


def share(value: Any) -> float:
    return _number(value, lambda number: 0 <= number < 1, "a number from 0 to below 1")


def whole(least: int) -> Parser:
    expected = f"a whole number of {least} or more"
    return lambda value: int(_number(value, lambda n: n >= least and n.is_integer(), expected))


def switch(value: Any) -> bool:
    """Parse true or false. On the command line such an option is a flag with no value."""
    word = str(value).lower()
    if word not in ("true", "false", "1", "0"):
        raise ValueError("true or false")
    return word in ("true", "1")


def several(parse: Parser) -> Parser:
    """A parser for a list, a single value, or text with commas between the values."""

    def parse_all(value: Any) -> tuple[Any, ...]:
        if isinstance(value, str):
            value = re.split(r"\s*,\s*", value.strip("[] "))
        items = value if isinstance(value, list | tuple | set | range | np.ndarray) else [value]
        if len(items) == 0:
            raise ValueError("one value or more")
        return tuple(parse(item) for item in items)

    return parse_all


def number(value: Any) -> float:
    return _number(value, lambda _: True, "a number")


def path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("a file's name")
    return str(os.fspath(value))


def paths(value: Any) -> tuple[str, ...]:
    """Parse one file's name or a list. Unlike `several`, it leaves a comma in a name alone."""
    return tuple(map(path, value if isinstance(value, list | tuple) else [value]))


def point(value: Any) -> tuple[float, ...]:
    coordinates: tuple[float, ...] = several(number)(value)
    if len(coordinates) != 3:
        raise ValueError("three numbers")
    return coordinates
