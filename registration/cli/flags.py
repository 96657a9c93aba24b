"""The flags that several commands share, and those made from a class's options."""

from argparse import SUPPRESS, BooleanOptionalAction, _ActionsContainer
from collections.abc import Collection, Mapping
from typing import Any

from registration.cli.parser import Parser
from registration.core.options import Option, options_of, summary_of, switch


def add_flags(group: _ActionsContainer, options: Mapping[str, Option]) -> None:
    """Add a flag for each option. One that is not given is left out, so its default applies."""
    for name, option in options.items():
        text = option.help + f" (default: {option.shown_default})" * (option.default is not None)
        kind: dict[str, Any] = {"metavar": option.metavar}
        if option.parse is switch:
            kind = {"action": BooleanOptionalAction}
        group.add_argument(_flag(name), default=SUPPRESS, help=text.replace("%", "%%"), **kind)


def add_method_flags(parser: Parser, without: Collection[str] = ()) -> None:
    """Add a group of flags for each method. A shared flag goes with the first that has it."""
    # Slow to import, and only some commands need them.
    from registration.methods.factory import METHODS
    from registration.preparation.options import SharedOptions

    shared = options_of(SharedOptions)
    add_flags(
        parser.add_argument_group("every method"),
        {key: option for key, option in shared.items() if key not in without},
    )
    listed = list(without)
    for name, method in sorted(METHODS.items(), key=lambda item: item[0] == "auto"):
        own = {key: option for key, option in options_of(method).items() if key not in shared}
        earlier = ", ".join(_flag(key) for key in listed if key in own)
        purpose = summary_of(method) + (earlier and f" Also takes {earlier}.")
        new = {key: option for key, option in own.items() if key not in listed}
        add_flags(parser.add_argument_group(f"--method {name}", purpose), new)
        listed += new


def add_pair_arguments(parser: Parser) -> None:
    parser.add_argument("fixed", metavar="FIXED", help="the reference: a point cloud or a DEM")
    parser.add_argument("moving", metavar="MOVING", help="the survey to move onto it")


def add_output_flag(parser: Parser, help: str, metavar: str = "FILE", **settings: Any) -> None:
    parser.add_argument("-o", "--output", metavar=metavar, help=help, **settings)


def add_report_flag(parser: Parser) -> None:
    purpose = "write a report, as .json or .html; repeat it for both"
    parser.add_argument("--report", action="append", metavar="FILE", help=purpose)
    parser.add_argument("--title", metavar="TEXT", help="the report's title")


def add_worker_flags(parser: Parser) -> None:
    parser.add_argument("--workers", type=int, metavar="N", help="work on N local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
