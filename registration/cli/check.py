"""pdalreg check"""

from argparse import Namespace

from registration.cli.flags import add_flags, add_report_flag
from registration.cli.main import OK, REJECTED
from registration.cli.parser import Parser
from registration.cli.terminal import run_and_tell, say
from registration.core.options import options_of
from registration.jobs.check import CheckOptions, check
from registration.report.summary import check_summary


def configure(parser: Parser) -> None:
    parser.usage = "%(prog)s SURVEY CHECKPOINTS [options]"
    parser.examples = """
        pdalreg check aligned.laz checkpoints.csv --report check.html
        pdalreg check fixed.tif checkpoints.csv --limit 0.1
    """
    parser.everyday = "--report --title --limit --height-field --columns --checkpoints-crs"
    parser.add_argument("survey", metavar="SURVEY", help="a point cloud or a DEM")
    parser.add_argument(
        "checkpoints", metavar="CHECKPOINTS", help="text, a vector file or an ICESat-2 granule"
    )
    add_report_flag(parser)
    add_flags(parser, options_of(CheckOptions))


def run(arguments: Namespace) -> int:
    result = run_and_tell(lambda: check(**vars(arguments)), lambda one: say(check_summary(one)))
    return OK if result.accepted else REJECTED
