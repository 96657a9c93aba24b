"""pdalreg align"""

from argparse import Namespace

from registration.cli.flags import (
    add_method_flags,
    add_output_flag,
    add_pair_arguments,
    add_report_flag,
    add_worker_flags,
)
from registration.cli.main import OK, REJECTED
from registration.cli.parser import Parser
from registration.cli.terminal import run_and_tell, say, say_written
from registration.jobs.align import align
from registration.methods.factory import METHODS
from registration.quality.result import Result
from registration.report.summary import alignment_summary


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s FIXED MOVING [-o FILE] [options]"
    parser.examples = """
        pdalreg align fixed.laz moving.laz -o aligned.laz --report report.html
        pdalreg align fixed.tif moving.tif -o aligned.tif --method nuth-kaab+tilt
        pdalreg align fixed.laz moving.laz --classes 2 --save transform.json
        pdalreg align control.csv moving.laz -o tied.laz --check checkpoints.csv
    """
    parser.everyday = (
        "-o --report --save --method --dof --stable --unstable --classes --init --check --force"
    )
    add_pair_arguments(parser)
    add_output_flag(parser, "write the aligned survey")
    parser.add_argument(
        "--method",
        default="auto",
        help=f"{', '.join(METHODS)}, or several joined by + (default: auto)",
    )
    add_report_flag(parser)
    parser.add_argument("--save", metavar="FILE", help="write the transform, as .npz or .json")
    parser.add_argument("--check", metavar="POINTS", help="measure the result at these checkpoints")
    parser.add_argument("--force", action="store_true", help="write a rejected result too")
    parser.add_argument("--grid", metavar="fixed|RASTER", help="resample the output onto this grid")
    parser.add_argument(
        "--write-stable", metavar="FILE", help="write the stable ground, as a .tif mask or points"
    )
    parser.add_argument("--write-sigma", metavar="FILE", help="write a warped DEM's sigmas as .tif")
    add_worker_flags(parser)
    add_method_flags(parser)


def run(arguments: Namespace) -> int:
    def tell(result: Result) -> None:
        say(alignment_summary(result))
        if result.accepted or arguments.force:
            say_written(arguments.output)
        elif arguments.output is not None:
            say(["No output was written. To write a rejected result, add --force."])

    result = run_and_tell(lambda: align(**vars(arguments)), tell)
    return OK if result.accepted else REJECTED
