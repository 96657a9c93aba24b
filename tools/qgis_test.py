"""Install the plugin's zip into a real QGIS, off screen, and run the tests of qgis_session.py.

python tools/qgis_test.py ZIP [--command PDALREG] [--demo FOLDER] [--screenshot PNG] [--only TEST]
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

#: A profile that calls no server: no version check, news feed or plugin repository.
SETTINGS = r"""
[qgis]
checkVersion=false
allowVersionCheck=false
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[app]
news-feed\items\httpsfeedqgisorg\disabled=true
plugin_installer\checkOnStart=false
plugin_repositories\QGIS%20Official%20Plugin%20Repository\enabled=false
[plugin-manager]
automatically-check-for-updates=false
[PythonPlugins]
processing=true
"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zip", type=Path)
    parser.add_argument("--command", default=str(Path(sys.executable).with_name("pdalreg")))
    parser.add_argument("--demo", type=Path, help="a folder that `pdalreg demo` has made")
    parser.add_argument("--screenshot", type=Path, help="save the Align dialog here")
    parser.add_argument("--only", default="", help="run the tests whose names match this pattern")
    given = parser.parse_args()
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        work = folder / 'it\'s a "Höhe" folder'
        if given.demo:
            shutil.copytree(given.demo, work)
        else:
            subprocess.run([given.command, "demo", "-o", work], check=True, stdout=subprocess.PIPE)
        settings = folder / "profiles/default/QGIS/QGIS3.ini"
        settings.parent.mkdir(parents=True)
        settings.write_text(SETTINGS)
        environment = {
            **{name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
            "PATH": os.defpath,  # QGIS must find its own Python, and not a virtual environment's.
            "QT_QPA_PLATFORM": "xcb",
            **dict.fromkeys(("HOME", "TMPDIR", "XDG_RUNTIME_DIR"), scratch),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache")),
            "TEST_ZIP": str(given.zip.resolve()),
            "TEST_COMMAND": str(Path(given.command).absolute()),
            "TEST_SCREENSHOT": str(given.screenshot.resolve()) if given.screenshot else "",
            "TEST_ONLY": given.only,
        }
        session = Path(__file__).resolve().with_name("qgis_session.py")
        # A virtual screen, since QGIS 3.22 crashes on the clipboard of Qt's offscreen platform.
        qgis = ["xvfb-run", "-a", "-s", "-screen 0 1280x1024x24"]
        qgis += [shutil.which("qgis") or "qgis", "--nologo", "--noversioncheck"]
        qgis += ["--profiles-path", scratch, "--code", str(session)]
        status = subprocess.run(qgis, cwd=work, env=environment).returncode
        if given.screenshot and given.screenshot.exists():
            Image.open(given.screenshot).convert("RGB").quantize(64).save(
                given.screenshot, optimize=True
            )
        return status or int(not (work / "passed").exists())


if __name__ == "__main__":
    sys.exit(main())
