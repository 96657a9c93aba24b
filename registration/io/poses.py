"""Read a pose however it is given: a saved transform, a report, a matrix or picked point pairs."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from registration.core.arrays import Floats, PathLike
from registration.core.errors import InputError
from registration.io.files import FormatError, local_file, reading
from registration.io.remote.urls import located
from registration.io.text.documents import parse_json, without_comments
from registration.io.text.pair_columns import pair_columns
from registration.io.text.table import read_table, read_text
from registration.transforms import storage
from registration.transforms.affine import Affine
from registration.transforms.base import Transform
from registration.transforms.integrity import is_whole

#: No table has such a line, so a stray one above it is a slip in JSON.
_JSON_LINE = re.compile(r'^[ \t]*(\{[ \t]*("|$)|\[[ \t]*$)', re.MULTILINE)


@dataclass(frozen=True, eq=False)
class PointPairs:
    """The same features, picked in each survey's own coordinates."""

    moving: Floats
    fixed: Floats
    name: str


@runtime_checkable
class HasTransform(Protocol):
    """Anything that holds a transform and a verdict, as a `Result` does."""

    @property
    def transform(self) -> Transform: ...

    @property
    def accepted(self) -> bool: ...


#: A saved transform, a report, a 4 x 4 matrix in any form, a Transform or a Result.
PoseLike = PathLike | ArrayLike | Transform | HasTransform


def load_transform(source: PoseLike) -> Transform:
    """Load a transform from a file, or make one of a matrix.

    Parameters
    ----------
    source : str, path-like, array-like, Transform or Result
        A file that `Transform.save` wrote, a JSON report, or a 4 x 4 matrix: in a text or JSON
        file, as an array, or as 16 numbers in a string, row by row.

    Returns
    -------
    Transform

    Raises
    ------
    InputError
        If the file is damaged, or is the report of a result that was rejected or is not affine.

    Examples
    --------
    >>> reg.load_transform("1 0 0 5  0 1 0 0  0 0 1 0  0 0 0 1").save("shift.json")
    >>> reg.load_transform("shift.json").apply([[1, 2, 3]]).tolist()
    [[6.0, 2.0, 3.0]]
    """
    pose = read_pose(source)
    if isinstance(pose, PointPairs):
        raise InputError(f"{pose.name}: holds point pairs, which only start a fit; use --init")
    return pose


def read_pose(source: Any) -> Transform | PointPairs:
    """A transform or point pairs, from any form in which a user may give a pose."""
    if isinstance(source, HasTransform):
        return source.transform
    if isinstance(source, Transform | PointPairs):
        return source
    if isinstance(source, str) and (numbers := _typed_numbers(source)):
        return _from_numbers(numbers, "the matrix")
    if not isinstance(source, str | os.PathLike):
        return _from_numbers(source, "the pose")
    if Path(source := located(source)).suffix.lower() == ".npz":
        return _as_transform(storage.load_npz(local_file(source, "an .npz")), str(source))
    text = without_comments(read_text(source))
    if text.lstrip().startswith(("{", "[")) or _JSON_LINE.search(text):
        return _from_json(text, str(source))
    return _from_table(str(source))


def _typed_numbers(text: str) -> list[float]:
    """The numbers of a matrix that was typed in place of a file's name."""
    try:
        numbers = [float(word) for word in re.split(r"[\s,;\[\]]+", text) if word]
    except ValueError:
        return []
    return numbers if len(numbers) > 1 else []


def _from_json(text: str, path: str) -> Transform | PointPairs:
    with reading(path):
        try:
            document = parse_json(text)
        except FormatError:
            if not (document := _typed_numbers(text)):  # As NumPy prints a matrix.
                raise
    if isinstance(document, list):
        return _from_numbers(document, path)
    if "matrix" not in document:
        return _as_transform(storage.decode(document, {}, path), path)
    if document.get("affine") is False:
        raise InputError(f"{path}: this report's matrix is only approximate; use the --save file")
    if document.get("accepted") is False:
        raise InputError(f"{path}: this result was rejected; to use it, give its pdal_matrix")
    matrix = document["matrix"]
    return _from_numbers(_typed_numbers(matrix) if isinstance(matrix, str) else matrix, path)


def _as_transform(stored: object, path: str) -> Transform:
    if not isinstance(stored, Transform) or not is_whole(stored):
        raise storage.damaged(path)
    return stored


def _from_table(path: str) -> Transform | PointPairs:
    table = read_table(path)
    with reading(path):
        columns = pair_columns(table) or table.numeric_columns
    return _from_numbers(table.numbers(columns), path)


def _from_numbers(values: Any, name: str) -> Transform | PointPairs:
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: must be rows of numbers, all of one length") from None
    if numbers.ndim == 3 and numbers.shape[::2] == (2, 3):
        numbers = np.hstack(tuple(numbers))
    if numbers.ndim == 2 and numbers.shape[1] == 6:
        if len(gaps := np.flatnonzero(~np.isfinite(numbers).all(axis=1))):
            raise InputError(f"{name}: pair {gaps[0] + 1} lacks a coordinate; mend or delete it")
        if len(numbers) < 3:
            raise InputError(f"{name}: needs three or more point pairs, and has {len(numbers)}")
        if len(numbers) > 3 and np.allclose(numbers[-1], numbers[:-1].sum(axis=0), 1e-6, 0):
            raise InputError(f"{name}: the last row is the total of the others; delete it")
        return PointPairs(numbers[:, :3], numbers[:, 3:], name)
    if numbers.shape not in ((4, 4), (3, 4), (16,), (12,), (1, 16), (1, 12), (16, 1)):
        shape = " x ".join(map(str, numbers.shape)) or "1"
        raise InputError(f"{name}: has {shape} numbers; a matrix has 4 x 4, and point pairs N x 6")
    try:
        return Affine(numbers)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
