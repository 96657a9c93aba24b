"""One call of `filters.python`: its arrays and globals, with its traps taken care of."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from registration.core.arrays import Flags
from registration.core.cloud import AXES, Cloud
from registration.core.errors import InputError, UsageError

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class View:
    """One point view on its way through a stage.

    Attributes:
        scope: The globals of the stage's source, through which PDAL passes everything else.
        number: 1 for the first point view that the stage is given, 2 for the next, and so on.
    """

    ins: Arrays
    outs: Arrays
    scope: dict[str, Any]
    number: int

    def cloud(self) -> Cloud:
        """The points. PDAL frees the attributes after the call, so nothing may keep them."""
        srs = (self.scope.get("spatialreference") or {}).get("srs", {})
        return Cloud(
            np.column_stack([self.ins[axis] for axis in AXES]),
            {name: values for name, values in self.ins.items() if name not in AXES},
            srs.get("compoundwkt") or srs.get("wkt"),
            "the pipeline's points",
        )

    def some_points(self, stage: str) -> Cloud:
        if not len(cloud := self.cloud()):
            raise InputError(f"no points reach the {stage} stage; check the crop and the filters")
        return cloud

    def require(self, dimensions: Iterable[str]) -> None:
        if missing := [name for name in dimensions if name not in self.ins]:
            raise UsageError(f'add "add_dimension": {json.dumps(missing)} to this stage')

    def put(self, dimensions: Mapping[str, NDArray[Any]]) -> None:
        """PDAL ignores strides and checks no length, and the type must be the dimension's own."""
        self.require(dimensions)
        for name, values in dimensions.items():
            assert values.shape == self.ins[name].shape
            self.outs[name] = np.array(values, dtype=self.ins[name].dtype, order="C")

    def put_changes(self, cloud: Cloud, where: Flags | None = None) -> None:
        """The coordinates, and each attribute that is no longer PDAL's own array."""
        changed = dict(zip(AXES, cloud.xyz.T, strict=True))
        changed |= {n: v for n, v in cloud.attributes.items() if v is not self.ins.get(n)}
        if where is not None and not where.all():
            changed = {n: np.where(where, v, self.ins.get(n, 0)) for n, v in changed.items()}
        self.put(changed)

    def own_file(self, file: str | None) -> Path | None:
        """Each point view is fitted apart, so the second one's file is `report-2.json`."""
        if file is None:
            return None
        path = Path(file)
        return path if self.number == 1 else path.with_stem(f"{path.stem}-{self.number}")

    def own_files(self, files: Iterable[str] | None) -> list[Path]:
        return [path for path in map(self.own_file, files or ()) if path is not None]

    def publish(self, name: str, document: Mapping[str, Any]) -> None:
        """Add a JSON document to the pipeline's metadata."""
        self.scope["out_metadata"] = {"name": name, "type": "json", "value": json.dumps(document)}


#: What a stage does with each view.
Action = Callable[[View], None]
