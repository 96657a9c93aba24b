"""pdalreg doctor"""

from argparse import ArgumentParser, Namespace

from pdal_filters.doctor import examine
from registration.cli.main import FAILED, OK
from registration.cli.terminal import say


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--pdal", metavar="PATH", help="the executable to check, if not on PATH")


def run(arguments: Namespace) -> int:
    status = OK
    for finding in examine(arguments.pdal):
        label = "ok" if finding.remedy is None else "FAILED" if finding.essential else "missing"
        say(
            [f"{label:8}{finding.text}", *([f"        {finding.remedy}"] if finding.remedy else [])]
        )
        if label == "FAILED":
            status = FAILED
    return status
