"""pdalreg multiscan"""

from argparse import Namespace

from registration.cli.flags import (
    add_flags,
    add_method_flags,
    add_output_flag,
    add_report_flag,
    add_worker_flags,
)
from registration.cli.main import OK, REJECTED
from registration.cli.parser import Parser
from registration.cli.terminal import run_and_tell, say, say_written
from registration.core.options import options_of
from registration.jobs.multiscan import multiscan
from registration.multiview.options import MultiscanOptions
from registration.multiview.result import MultiscanResult
from registration.report.summary import multiscan_summary


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s SCAN... [-o FOLDER] [options]"
    parser.examples = """
        pdalreg multiscan scans/*.laz -o joined --report report.html
        pdalreg multiscan site.e57 --merged site.laz --dof yaw
        pdalreg multiscan dems/*.tif -o aligned
    """
    parser.everyday = "-o --merged --report --fixed --dof --split-by --workers"
    parser.add_argument(
        "scans", nargs="+", metavar="SCAN", help="a file of one or more scans, a DEM, or a folder"
    )
    add_output_flag(parser, "write each registered scan here", "FOLDER")
    parser.add_argument("--merged", metavar="FILE", help="write them all as one cloud")
    add_report_flag(parser)
    add_worker_flags(parser)
    own = options_of(MultiscanOptions)
    add_flags(parser, own)
    add_method_flags(parser, without=[*own, "init", "max_shift"])


def run(arguments: Namespace) -> int:
    def tell(result: MultiscanResult) -> None:
        say(multiscan_summary(result))
        say_written(arguments.output, arguments.merged)

    result = run_and_tell(lambda: multiscan(**vars(arguments)), tell)
    return OK if result.accepted else REJECTED
