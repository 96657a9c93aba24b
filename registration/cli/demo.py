"""pdalreg demo"""

from argparse import Namespace
from pathlib import Path

from registration.cli.flags import add_output_flag
from registration.cli.main import OK, REJECTED
from registration.cli.parser import Parser
from registration.cli.terminal import say, showing_progress
from registration.core.errors import OutputError
from registration.core.motion import rms_distance
from registration.io.data import write
from registration.jobs import synthetic
from registration.jobs.align import align
from registration.jobs.synthetic_flight import simulate_flight
from registration.report.summary import alignment_summary
from registration.runtime.atomic import write_text

_SURVEYS = ("fixed.laz", "moving.laz", "fixed.tif", "moving.tif")
_FILES = (
    *_SURVEYS,
    "aligned.laz",
    "report.json",
    "report.html",
    "control.csv",
    "checkpoints.csv",
    "strips.laz",
)
_MARK = "made-by-pdalreg-demo.txt"


def configure(parser: Parser) -> None:
    parser.examples = "pdalreg demo && cd pdalreg-demo"
    purpose = "where to put the files (default: %(default)s)"
    add_output_flag(parser, purpose, "FOLDER", type=Path, default="pdalreg-demo")


def run(arguments: Namespace) -> int:
    fixed, moving, fixed_dem, moving_dem, aligned, report, page, *points, strips = _claim(
        arguments.output
    )
    later = synthetic.survey(seed=2, deposit=1.5)
    misplaced = synthetic.georeferencing_error().apply(later)
    write(synthetic.survey(seed=1), fixed)
    write(misplaced, moving)
    write(synthetic.dem(seed=1), fixed_dem)
    write(synthetic.georeferencing_error().apply(synthetic.dem(seed=2, deposit=1.5)), moving_dem)
    write_text(points[0], synthetic.surveyed_points(3, 20, "GCP"))
    write_text(points[1], synthetic.surveyed_points(4, 40, "CP"))
    write(simulate_flight(points=6000, length=60, boresight=(0.15, 0.1, 0.0)).cloud, strips)
    say(
        [
            "Made two surveys of a valley. The moving one is misplaced, and has a landslide.",
            f"$ pdalreg align {fixed} {moving} -o {aligned} --report {report} --report {page}",
        ]
    )
    with showing_progress():
        result = align(fixed, moving, aligned, report=[report, page])
    before = rms_distance(misplaced.xyz, later.xyz)
    after = rms_distance(result.transform.apply(misplaced.xyz), later.xyz)
    fell = f"The true error fell from {before:.3f} m to {after:.4f} m."
    say([*alignment_summary(result), f"Open {page} to see it.", fell])
    return OK if result.accepted else REJECTED


def _claim(folder: Path) -> list[Path]:
    """The paths of the demo's files. It refuses to overwrite any that it did not make."""
    paths = [folder / name for name in _FILES]
    mark = folder / _MARK
    own = mark.read_text(encoding="utf-8", errors="replace") if mark.is_file() else ""
    if taken := [path for path in paths if path.exists() and path.name not in own]:
        raise OutputError(f"{taken[0]}: exists, and the demo did not make it; use another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{folder}: cannot be made: {error.strerror}") from None
    write_text(mark, f"`pdalreg demo` overwrites {', '.join(_FILES)} here.\n")
    return paths
