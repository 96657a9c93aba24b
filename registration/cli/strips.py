"""pdalreg strips"""

from argparse import Namespace

from registration.cli.flags import add_flags, add_output_flag, add_report_flag, add_worker_flags
from registration.cli.main import OK, REJECTED
from registration.cli.parser import Parser
from registration.cli.terminal import run_and_tell, say, say_written
from registration.core.options import options_of
from registration.jobs.strips import strips
from registration.multiview.strips.options import StripsOptions
from registration.multiview.strips.result import StripsResult
from registration.report.summary import strips_summary


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s TILE... [-o FOLDER] [options]"
    parser.examples = """
        pdalreg strips tiles/*.laz --report report.html
        pdalreg strips tiles/*.laz -o adjusted --model drift --control control.csv
        pdalreg strips tiles -o adjusted --model boresight --trajectory flight.sbet
    """
    parser.everyday = "-o --report --separation --model --trajectory --control --workers"
    parser.add_argument("tiles", nargs="+", metavar="TILE", help="a file of points, or a folder")
    add_output_flag(parser, "adjust the strips, and write each file here", "FOLDER")
    add_report_flag(parser)
    parser.add_argument("--separation", metavar="FILE", help="write the swath separation as .tif")
    parser.add_argument("--save", metavar="FILE", help="write the corrections, as .npz or .json")
    parser.add_argument("--force", action="store_true", help="write a rejected result too")
    add_worker_flags(parser)
    add_flags(parser, options_of(StripsOptions))


def run(arguments: Namespace) -> int:
    def tell(result: StripsResult) -> None:
        say(strips_summary(result))
        if result.accepted or arguments.force:
            say_written(arguments.output, arguments.save)
        elif arguments.output is not None:
            say(["No output was written. To write a rejected result, add --force."])
        say_written(result.separation)

    result = run_and_tell(lambda: strips(**vars(arguments)), tell)
    return OK if result.accepted else REJECTED
