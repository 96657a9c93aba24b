"""Find out whether the PDAL here runs our stages, which extras load, and what to do if not."""

import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from pdal_filters.builders import stage_json
from pdal_filters.executable import find_pdal, run_pdal
from registration.core.errors import RegistrationError
from registration.core.motion import rms_distance
from registration.io.clouds import read_cloud, write_cloud
from registration.jobs import synthetic
from registration.runtime.extras import EXTRAS, import_optional, is_installed

_CONDA = "conda install -c conda-forge"


@dataclass(frozen=True)
class Check:
    """What one check found. It passed if it has no `remedy`. Stages need the `essential` ones.

    A part that `is_missing` was never installed; any other that fails is there, and broken.
    """

    text: str
    remedy: str | None = None
    essential: bool = True
    is_missing: bool = False


def examine(executable: str | None = None) -> Iterator[Check]:
    yield from _examine_pdal(executable or find_pdal())
    # It is not imported: it would load PDAL's own PROJ and GDAL beside those of the wheels.
    if is_installed("pdal"):
        yield Check("python-pdal is installed")
    else:
        remedy = f"Only the Python builders need it: {_CONDA} python-pdal"
        yield Check("python-pdal is not installed", remedy, essential=False, is_missing=True)
    yield from map(_examine_extra, EXTRAS)


def _examine_extra(module: str) -> Check:
    extra = EXTRAS[module]
    text = f"{extra.library}, for {extra.job}"
    if not is_installed(module):
        return Check(text, extra.remedy.capitalize(), essential=False, is_missing=True)
    try:
        import_optional(module)
    except RegistrationError as error:
        return Check(text, str(error), essential=False)
    return Check(text)


def _examine_pdal(executable: str | None) -> Iterator[Check]:
    remedy = (
        f"Run `{_CONDA} pdal python-pdal`, or `make setup` in a checkout. "
        "The pdalreg command and the library work without it."
    )
    if executable is None:
        yield Check("there is no pdal on PATH", remedy, is_missing=True)
        yield Check("PDAL's plugin filters.python", "It comes with python-pdal.", is_missing=True)
        return
    try:
        version = " ".join(run_pdal(executable, "--version").replace("-", " ").split()[:2])
        yield Check(f"{version} is at {executable}")
        if "filters.python" not in run_pdal(executable, "--drivers"):
            yield _no_plugin()
            return
        yield Check("it has filters.python")
        remedy = (
            "Install pdal-registration into the Python that PDAL embeds. If that is Python "
            f"{sys.version_info.major}.{sys.version_info.minor}, it is enough to set "
            f"PYTHONPATH={sysconfig.get_path('purelib')}"
        )
        yield Check(f"the icp stage aligned a test survey to {_trial(executable):.3f} m")
    except RegistrationError as error:
        yield Check(str(error), remedy)


def _no_plugin() -> Check:
    """How to get `filters.python`. conda-forge's is in python-pdal, and needs activation."""
    text, spec = "it has no filters.python", find_spec("pdal")
    for folder in (spec and spec.submodule_search_locations) or ():
        if any(Path(folder).glob("*pdal_plugin_filter_python*")):
            remedy = f"Activate the conda environment, or add {folder} to PDAL_DRIVER_PATH."
            return Check(text, remedy)
    remedy = f"Run `{_CONDA} python-pdal`, or add the plugin's folder to PDAL_DRIVER_PATH."
    return Check(text, remedy, is_missing=True)


def _trial(executable: str) -> float:
    """Run a small pipeline with a known answer, and return its error."""
    truth = synthetic.survey(seed=2, count=6000)
    with tempfile.TemporaryDirectory() as folder:
        fixed, moving, aligned = (Path(folder) / name for name in ("a.las", "b.las", "c.las"))
        write_cloud(synthetic.survey(seed=1, count=6000), fixed)
        write_cloud(synthetic.georeferencing_error().apply(truth), moving)
        writer = {"filename": str(aligned), "forward": "all"}
        stages = [str(moving), stage_json("icp", fixed=fixed), writer]
        run_pdal(executable, "pipeline", "--stdin", stages=stages)
        error = rms_distance(read_cloud(aligned).xyz, truth.xyz)
    if not error < 0.1:
        raise RegistrationError(f"the icp stage ran, but left the test survey {error:.2f} m out")
    return error
