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
