"""pdalreg normals"""

from argparse import ArgumentParser, Namespace

from registration.cli.flags import add_flags
from registration.cli.main import OK
from registration.cli.terminal import say, showing_progress
from registration.core.options import options_of
from registration.geometry.normals import Normals
from registration.io.clouds import check_cloud_output, read_cloud
from registration.io.data import check_outputs, write


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("cloud", metavar="CLOUD", help="the point cloud to read")
    parser.add_argument("-o", "--output", required=True, help="where to write it with normals")
    add_flags(parser, options_of(Normals))


def run(arguments: Namespace) -> int:
    options = dict(vars(arguments))
    source, output = options.pop("cloud"), options.pop("output")
    normals = Normals(**options)
    check_outputs([output], [source])
    check_cloud_output(output)
    with showing_progress():
        lost = write(normals.apply(read_cloud(source)), output)
    say([*(f"Note: {note}" for note in lost), f"Wrote {output}"])
    return OK
