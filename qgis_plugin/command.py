"""Find the `pdalreg` command, run it with no shell, follow its output, and stop it."""

from __future__ import annotations

import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

REJECTED = 3
#: These point at QGIS's own Python, PROJ, GDAL and PDAL, and the command has others.
_QGIS_VARIABLES = (
    "PYTHONPATH",
    "PYTHONHOME",
    "PYTHONEXECUTABLE",
    "PROJ_LIB",
    "PROJ_DATA",
    "GDAL_DATA",
    "GDAL_DRIVER_PATH",
    "GDAL_PAM_PROXY_DIR",
    "GEOTIFF_CSV",
    "PDAL_DRIVER_PATH",
)
_PROGRESS, _ERROR = "progress: ", "pdalreg: "
_SETTING = "Settings > Options > Processing > Providers > PDAL Registration"
#: How long a cancelled command has to remove its scratch files.
_GRACE_SECONDS = 5


class CommandError(Exception):
    """The command cannot be started."""


@dataclass(frozen=True)
class Ending:
    """How a run ended: its exit status, and the line that explains a failure."""

    status: int
    error: str

    @property
    def was_killed(self) -> bool:
        """Whether it may have had no time to tidy up."""
        return self.status < 0 or sys.platform == "win32"


def find_command(setting: str) -> str:
    """The executable that the provider's setting names; if that is empty, the one on PATH."""
    wanted = os.path.expanduser(setting.strip()) or "pdalreg"  # noqa: PTH111
    found = shutil.which(wanted)
    # Windows would hand a batch file, and so the user's values, to a shell.
    if found is None or Path(found).suffix.lower() in (".bat", ".cmd"):
        raise CommandError(
            f"The program {wanted} was not found. Install pdal-registration, and give the path of "
            f"its pdalreg in {_SETTING}."
        )
    return found


def environment() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if name not in _QGIS_VARIABLES}
    return {**kept, "PDALREG_PROGRESS": "1", "PYTHONIOENCODING": "utf-8"}


def run(
    arguments: Sequence[str],
    show_progress: Callable[[str], None],
    show_line: Callable[[str], None],
    is_cancelled: Callable[[], bool],
) -> Ending:
    """Run the command until it ends or is cancelled."""
    try:
        child = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(),
            encoding="utf-8",
            errors="replace",
            start_new_session=True,  # Its workers join its process group, and QGIS is not in it.
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except (OSError, ValueError) as cause:
        raise CommandError(f"{arguments[0]} cannot be started: {cause}") from None
    lines: queue.Queue[str | None] = queue.Queue()
    threading.Thread(target=_read, args=(child.stdout, lines), daemon=True).start()
    error = ""
    try:
        while not is_cancelled():
            with suppress(queue.Empty):
                line = lines.get(timeout=0.1)
                if line is None:
                    child.wait()
                    break
                if line.startswith(_PROGRESS):
                    show_progress(line.removeprefix(_PROGRESS))
                elif line.startswith(_ERROR):
                    error = line.removeprefix(_ERROR)
                else:
                    show_line(line)
    finally:
        if child.poll() is None:
            _stop(child)
    return Ending(child.returncode, error or f"pdalreg ended with status {child.returncode}")


def _read(stream: Iterable[str], lines: queue.Queue[str | None]) -> None:
    for line in stream:
        lines.put(line.rstrip("\n"))
    lines.put(None)


def _stop(child: subprocess.Popen[str]) -> None:
    """End the command and its workers."""
    if sys.platform == "win32":
        whole_tree = ["taskkill", "/T", "/F", "/PID", str(child.pid)]
        subprocess.run(whole_tree, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW)
    else:
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_GRACE_SECONDS)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
    child.wait()
