"""pdalreg pipeline"""

from argparse import ArgumentParser, Namespace

from pdal_filters.ready import pipeline_names, pipeline_text
from registration.cli.main import OK
from registration.cli.terminal import say


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="without it, list the names")


def run(arguments: Namespace) -> int:
    say(pipeline_names() if arguments.name is None else pipeline_text(arguments.name).splitlines())
    return OK
