"""pdalreg view"""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import ExitStack

from registration.cli.main import OK
from registration.cli.terminal import say, showing_progress
from registration.viewer.job import view


def configure(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s INPUT... [options]"
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a cloud, a DEM or tiles; the fixed data first"
    )
    parser.add_argument(
        "--colour",
        "--color",
        default="scan",
        metavar="BY",
        help="scan, residual, sigma, rgb, or a dimension such as Z or Intensity (scan)",
    )
    parser.add_argument(
        "--transform", metavar="FILE", help="move the last input by a saved transform or a report"
    )
    parser.add_argument(
        "--screenshot", metavar="FILE.png", help="write a picture instead; this needs no screen"
    )
    parser.add_argument("--pick", metavar="FILE.csv", help="pick point pairs for align --init")
    parser.add_argument(
        "--eye", metavar="BEARING,HEIGHT", help="look from here, in degrees; 180,90 is a map"
    )
    parser.add_argument("--fixed-crs", metavar="CRS", help="the first input's true CRS")
    parser.add_argument("--moving-crs", metavar="CRS", help="that of the later inputs")


def run(arguments: Namespace) -> int:
    options = dict(vars(arguments))
    with ExitStack() as spinner:
        spinner.enter_context(showing_progress())

        def tell(lines: Iterable[str]) -> None:
            spinner.close()  # The reading is over, and a window may stay open for long.
            say(lines)

        pairs = view(*options.pop("inputs"), **options, tell=tell)
    if pairs is not None:
        command = ["pdalreg", "align", *arguments.inputs, "--init", arguments.pick]
        for flag, crs in (
            ("--fixed-crs", arguments.fixed_crs),
            ("--moving-crs", arguments.moving_crs),
        ):
            command += [] if crs is None else [flag, crs]
        say(
            [
                f"Wrote {len(pairs.fixed)} pairs to {arguments.pick}. Next:",
                f"  {shlex.join(command)}",
            ]
        )
    return OK
