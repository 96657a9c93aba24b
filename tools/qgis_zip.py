"""Build the zip that QGIS's "Install from ZIP" takes, and print its path.

python tools/qgis_zip.py [FOLDER]     (default: dist)
"""

import runpy
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = ROOT / "qgis_plugin"
#: The plugin's folder once it is installed, and so its name as a Python package.
NAME = "pdalreg_qgis"


def build(folder: Path) -> Path:
    version = runpy.run_path(str(ROOT / "registration/core/version.py"))["__version__"]
    metadata = (PLUGIN / "metadata.txt").read_text(encoding="utf-8")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{NAME}.zip"
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for file in [*sorted(PLUGIN.glob("*.py")), PLUGIN / "forms.json", ROOT / "LICENSE"]:
            archive.write(file, f"{NAME}/{file.name}")
        archive.writestr(f"{NAME}/metadata.txt", f"{metadata}version={version}\n")
    return path


if __name__ == "__main__":
    print(build(Path(sys.argv[1] if sys.argv[1:] else "dist")))
