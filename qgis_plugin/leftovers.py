"""What a cancelled run has added to the disk, and its removal."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class Leftovers:
    """The outputs that do not exist yet. Made before a run, so that older files are never removed.

    Args:
        files: The output files.
        folders: The output folders.
        tiles: The input files or folders, whose names the files in an output folder take.
    """

    def __init__(self, files: Iterable[str], folders: Iterable[str], tiles: Iterable[str]) -> None:
        names = {"corrections.npz"}
        for tile in map(Path, tiles):
            names |= {one.name for one in tile.glob("*")} if tile.is_dir() else {tile.name}
        paths = [Path(file) for file in files]
        for folder in map(Path, folders):
            paths += [folder, *(folder / name for name in names)]
        self._new = [path for path in paths if not os.path.lexists(path)]
        self._folders = {path.parent for path in paths}
        self._older_scratch = self._scratch()

    def remove(self, with_scratch: bool) -> None:
        """Remove them, and if asked the scratch files that a killed command could not."""
        scratch = self._scratch() - self._older_scratch if with_scratch else set()
        for path in [*self._new, *scratch]:
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    def _scratch(self) -> set[Path]:
        return {path for folder in self._folders for path in folder.glob(".partial-*")}
