"""pdalreg doctor"""

from argparse import Namespace

from pdal_filters.doctor import examine
from registration.cli.main import FAILED, OK
from registration.cli.parser import Parser
from registration.cli.terminal import say


def configure(parser: Parser) -> None:
    parser.examples = "pdalreg doctor"
    parser.add_argument("--pdal", metavar="PATH", help="the executable to check, if not on PATH")


def run(arguments: Namespace) -> int:
    status = OK
    for check in examine(arguments.pdal):
        label = "ok" if check.remedy is None else "missing" if check.is_missing else "FAILED"
        say([f"{label:8}{check.text}", *[f"        {check.remedy}"] * bool(check.remedy)])
        # The status says whether the stages run, whatever the label.
        if check.remedy and check.essential:
            status = FAILED
    return status
