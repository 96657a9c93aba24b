"""pdalreg normals, features and curves"""

from argparse import ArgumentParser, Namespace

from registration.cli.flags import add_flags
from registration.cli.main import OK
from registration.cli.terminal import say, showing_progress
from registration.core.options import options_of
from registration.filters.registry import FILTERS
from registration.io.clouds import check_cloud_output, read_cloud
from registration.io.data import check_outputs, write


def configure(parser: ArgumentParser) -> None:
    name = parser.prog.split()[-1]
    parser.set_defaults(filter=FILTERS[name])
    parser.add_argument("cloud", metavar="CLOUD", help="the point cloud to read")
    parser.add_argument("-o", "--output", required=True, help=f"where to write it with {name}")
    add_flags(parser, options_of(FILTERS[name]))


def run(arguments: Namespace) -> int:
    options = dict(vars(arguments))
    source, output, kind = options.pop("cloud"), options.pop("output"), options.pop("filter")
    chosen = kind(**options)
    check_outputs([output], [source])
    check_cloud_output(output)
    with showing_progress():
        lost = write(chosen.apply(read_cloud(source)), output)
    say([*(f"Note: {note}" for note in lost), f"Wrote {output}"])
    return OK
