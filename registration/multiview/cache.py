"""Pairwise results on disk, named by what the two scans hold and by the options.

Each is a file of its own, written whole, so an interrupted run loses only the pair that it was on.
Poses are stored in the files' coordinates, which do not depend on what other scans a run has.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from registration.core.arrays import Floats
from registration.core.options import options_of
from registration.core.version import __version__
from registration.methods.base import Chain
from registration.multiview.edge import OVERLAP, RelativePose
from registration.multiview.pairwise import PairwiseResult
from registration.multiview.poses import Ends
from registration.multiview.scan_set import ScanSet
from registration.quality.confidence import model_digest
from registration.quality.result import plain
from registration.runtime.atomic import write_text

Key = tuple[int, int, str]


def fingerprint(chain: Chain, dof: str | None) -> str:
    """The options as text. Masks and weights are left out: their effect is in a scan's digest."""
    steps = [
        (
            type(step).__qualname__,
            {n: getattr(step, n) for n, o in options_of(type(step)).items() if not o.reads_file},
        )
        for step in chain.steps
    ]
    return f"{dof} {steps}"


class Cache:
    """Pairwise results, kept in `folder` or else only for this run. `reused` counts those read."""

    def __init__(self, folder: Path | None, scan_set: ScanSet, options: str) -> None:
        self.folder, self.scan_set, self.frame = folder, scan_set, scan_set.selection.frame
        self._options = hashlib.sha256(
            f"{__version__} {model_digest()} {options}".encode()
        ).hexdigest()[:16]
        self.found: dict[Key, PairwiseResult] = {}
        self.measured: dict[Ends, RelativePose] = {}
        if folder is not None:
            for key, record in self._records(folder):
                try:
                    self._restore(key, record)
                except (KeyError, TypeError, ValueError):  # It will be worked out again.
                    continue
        self.reused = len(self.found) + len(self.measured)

    def add_found(self, key: Key, found: PairwiseResult) -> None:
        self.found[key] = found
        matrix = None if found.pose is None else self.frame.matrix_to_world(found.pose)
        centre = None if found.centre is None else self.frame.to_world(found.centre)
        self._save(key, vars(replace(found, pose=matrix, centre=centre)))

    def add_measured(self, ends: Ends, measured: RelativePose) -> None:
        self.measured[ends] = measured
        pose, centre = (
            self.frame.matrix_to_world(measured.pose),
            self.frame.to_world(measured.centre),
        )
        self._save((*ends, OVERLAP), vars(replace(measured, pose=pose, centre=centre)))

    def poses(
        self, edges: Iterable[Ends], held: Iterable[int], find: Callable[[], Floats]
    ) -> Floats:
        """The poses that `find` gives. A rerun gets the very same, so its outputs stay finished."""
        if self.folder is None:
            return find()
        job = f"{self.scan_set.digests} {self.frame.origin.tolist()} {sorted(edges)} {sorted(held)}"
        digest = hashlib.sha256(job.encode()).hexdigest()[:20]
        path = self.folder / f"{self._options}-{digest}.poses"
        with suppress(OSError, TypeError, ValueError):
            poses = np.array(json.loads(path.read_text(encoding="utf-8")), float)
            if poses.shape == (len(self.scan_set), 4, 4) and np.isfinite(poses).all():
                return poses
        write_text(path, json.dumps((poses := find()).tolist()))
        return poses

    def _restore(self, key: Key, record: dict) -> None:
        values: dict[str, Any] = {
            k: np.array(v, float) if isinstance(v, list) else v for k, v in record.items()
        }
        if values["pose"] is not None:
            values["pose"] = self.frame.matrix_to_local(values["pose"].reshape(4, 4))
        if values.get("centre") is not None:
            values["centre"] = self.frame.to_local(values["centre"])
        if key[2] != OVERLAP:
            self.found[key] = PairwiseResult(**values)
        else:
            self.measured[key[:2]] = RelativePose(**values)

    def _records(self, folder: Path) -> Iterator[tuple[Key, dict]]:
        scans = defaultdict(list)
        for number, digest in enumerate(self.scan_set.digests):
            scans[digest[:20]].append(number)
        for path in sorted(folder.glob(f"{self._options}-*-*-*.json")):
            _, fixed, moving, strategy = path.stem.split("-", 3)
            ends = [(a, b) for a in scans[fixed] for b in scans[moving] if a != b]
            try:
                record = json.loads(path.read_text(encoding="utf-8")) if ends else None
            except (OSError, ValueError):
                continue
            if isinstance(record, dict):
                yield from (((*pair, strategy.replace("_", " ")), record) for pair in ends)

    def _save(self, key: Key, record: dict) -> None:
        if self.folder is not None:
            fixed, moving = (self.scan_set.digests[end][:20] for end in key[:2])
            name = f"{self._options}-{fixed}-{moving}-{key[2].replace(' ', '_')}.json"
            write_text(self.folder / name, json.dumps(plain(record)))
