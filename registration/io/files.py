"""Open files for readers and writers, and turn their failures into errors of one line."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import SEEK_END, BufferedReader
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from registration.core.arrays import PathLike
from registration.core.errors import InputError, OutputError
from registration.io.remote import ranges
from registration.io.remote.urls import Url, is_url, located
from registration.runtime.atomic import atomic_path

#: Text is made in batches of this many rows, since a cell as a string is large.
ROWS_AT_ONCE = 50_000


class FormatError(Exception):
    """What a format cannot read or hold. `reading` and `writing` add the path."""


@contextmanager
def opened(path: PathLike) -> Iterator[BufferedReader]:
    """Open a file or a URL for reading. One that is missing or empty is an InputError."""
    path = located(path)
    try:
        with _remote(path) if isinstance(path, Url) else Path(path).open("rb") as source:
            if not source.peek(1):
                raise InputError(f"{path}: the file is empty")
            yield source
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


@contextmanager
def _remote(url: Url) -> Iterator[Any]:
    with BufferedReader(file := ranges.RemoteFile(url), ranges.BLOCK) as source:
        try:
            yield source
        except FormatError as error:
            raise file.failure or error from None


def size_of(path: PathLike) -> int:
    with opened(path) as source:
        return source.seek(0, SEEK_END)


def local_file(path: PathLike, reader: str) -> Path:
    """The path for a reader that cannot take a URL."""
    if is_url(path):
        raise InputError(f"{located(path)}: {reader} cannot be read from a URL; download it first")
    return Path(path)


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """The content, or its first `count` bytes."""
    with opened(path) as source:
        return source.read(count)


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turns what a reader raises into an InputError of one line."""
    path = located(path)
    try:
        # A damaged number becomes inf or NaN, which the fit skips.
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except FormatError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: it does not fit in this computer's memory") from None


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that becomes the file if the block succeeds."""
    try:
        with (
            atomic_path(path) as scratch,
            scratch.open("w+b") as stream,
            np.errstate(over="ignore", invalid="ignore"),
        ):
            yield stream
    except FormatError as error:
        raise OutputError(f"{path}: {error}") from None


def excerpt(text: str) -> str:
    """A piece of a file, fit to be quoted in a one-line message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
