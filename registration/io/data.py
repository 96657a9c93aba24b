"""Read and write any kind of data, and guard the inputs while doing so."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from registration.core.arrays import PathLike
from registration.core.cloud import Cloud
from registration.core.errors import OutputError
from registration.core.progress import announce
from registration.io.clouds import CLOUD_SUFFIXES, check_cloud_output, read_cloud, write_cloud


def can_read(path: PathLike) -> bool:
    return Path(path).suffix.lower() in CLOUD_SUFFIXES


def read(path: PathLike) -> Cloud:
    """A point cloud, in the format that the suffix names."""
    announce(f"reading {path}")
    return read_cloud(path)


def write(data: Cloud, path: PathLike) -> list[str]:
    """Write the file whole or not at all. Returns a sentence for each thing that was not kept."""
    announce(f"writing {path}")
    return write_cloud(data, path)


def check_format(path: PathLike) -> None:
    check_cloud_output(path)


def load(source: Any, name: str) -> Cloud:
    """From a path, a Cloud or an array. `name` is what messages call an array."""
    if isinstance(source, Cloud):
        return source
    return read(source) if is_path(source) else Cloud.from_array(source, name=name)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[Any]) -> None:
    """Refuse, before any work is done, an output that cannot be written or would lose a file."""
    names = [source.name if isinstance(source, Cloud) else source for source in inputs]
    files = [name for name in names if is_path(name) and os.path.exists(name)]  # noqa: PTH110
    seen = set()
    for output in outputs:
        if output is None:
            continue
        path = Path(os.path.realpath(output))
        if path.is_dir():
            raise OutputError(f"{output}: is a folder; give a file's name")
        if not path.parent.is_dir():
            raise OutputError(f"{output}: its folder does not exist")
        if not os.access(path.parent, os.W_OK):
            raise OutputError(f"{output}: its folder is not writable")
        if path.exists() and any(path.samefile(file) for file in files):
            raise OutputError(f"{output}: is also an input; choose another name for the output")
        if path in seen:
            raise OutputError(f"{output}: is named for two outputs")
        seen.add(path)
