"""Run the searches between pairs of scans, here or on workers that are sent only the two scans."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from registration.multiview.pairwise import PairwiseRegistration, PairwiseResult
from registration.multiview.poses import Ends
from registration.multiview.scan_set import ScanSet
from registration.preparation.pair import Pair, Survey
from registration.preparation.selection import Selection
from registration.runtime.workers import Kept, has_workers, run_tasks


class Searcher:
    """Runs pairwise registrations, in threads or on workers."""

    def __init__(self, scan_set: ScanSet, pairwise: PairwiseRegistration) -> None:
        self.scan_set, self.pairwise = scan_set, pairwise
        self._voxels: dict[int, float] = {}

    def run(
        self, strategy: str, pairs: Sequence[Ends], finished: Callable[[Ends, PairwiseResult], None]
    ) -> None:
        """Register these pairs. `finished` hears of each as soon as it is done."""
        if not has_workers():
            run_tasks(
                lambda ends: self.pairwise.run(strategy, self.scan_set.pair(*ends)), pairs, finished
            )
            return
        waiting = list(pairs)

        def heard(search: _Search, outcome: PairwiseResult | int) -> None:
            if isinstance(outcome, PairwiseResult):
                finished(search.ends, outcome)
                waiting.remove(search.ends)
            else:
                self._voxels[outcome] = self.scan_set.usual_voxel(outcome)

        while waiting:
            run_tasks(_Search.run, [self._search(strategy, ends) for ends in waiting], heard)

    def _search(self, strategy: str, ends: Ends) -> _Search:
        fixed, moving = (self._surveys[end] for end in ends)
        return _Search(ends, strategy, fixed, moving, self._shared, self._voxels)

    @cached_property
    def _shared(self) -> Kept[tuple[PairwiseRegistration, Selection]]:
        return Kept((self.pairwise, self.scan_set.selection.without_points()))

    @cached_property
    def _surveys(self) -> list[Kept[Survey]]:
        return [Kept(_bare(survey)) for survey in self.scan_set.surveys]


class _UnknownVoxel(Exception):
    """A worker needs a voxel size that takes all the scans. The argument is the count of points."""


@dataclass(frozen=True, eq=False)
class _Search:
    """One pair's task for a worker. `voxels` holds the `usual_voxel`s asked for so far."""

    ends: Ends
    strategy: str
    fixed: Kept[Survey]
    moving: Kept[Survey]
    shared: Kept[tuple[PairwiseRegistration, Selection]]
    voxels: dict[int, float]

    def run(self) -> PairwiseResult | int:
        """The result, or else a count of points whose `usual_voxel` must be sent first."""
        pairwise, selection = self.shared.value
        sides = self.fixed.value, self.moving.value
        pair = Pair(selection.frame, *sides, selection.survey, usual_voxel=self._usual_voxel)
        try:
            return pairwise.run(self.strategy, pair)
        except _UnknownVoxel as unknown:
            return int(unknown.args[0])

    def _usual_voxel(self, count: int) -> float:
        if count not in self.voxels:
            raise _UnknownVoxel(count)
        return self.voxels[count]


def _bare(survey: Survey) -> Survey:
    """The survey without its trees, its descriptors and the file's own records."""
    return replace(survey, data=replace(survey.data, layout=None))
