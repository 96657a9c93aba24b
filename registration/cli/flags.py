"""Command-line flags from a class's options."""

import argparse
from collections.abc import Mapping
from typing import Any

from registration.core.options import Option, switch


def add_flags(group: argparse._ActionsContainer, options: Mapping[str, Option]) -> None:
    """A flag that is not given leaves no trace, so the class's own default applies."""
    for name, option in options.items():
        text = option.help if option.default is None else f"{option.help} ({option.shown_default})"
        kind: dict[str, Any] = {"metavar": option.metavar}
        if option.parse is switch:
            kind = {"action": argparse.BooleanOptionalAction}
        group.add_argument(
            f"--{name.replace('_', '-')}",
            default=argparse.SUPPRESS,
            help=text.replace("%", "%%"),
            **kind,
        )


def add_worker_flags(parser: argparse._ActionsContainer) -> None:
    """The arguments of `using_workers`, which checks them."""
    parser.add_argument("--workers", type=int, metavar="N", help="work on N local processes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")


def add_report_flag(parser: argparse._ActionsContainer) -> None:
    purpose = "write a report, as .json or .html; repeat it for both"
    parser.add_argument("--report", action="append", metavar="FILE", help=purpose)
