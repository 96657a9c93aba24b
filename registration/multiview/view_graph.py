"""Build the view graph, with as few costly global registrations as will connect the scans.

In each round every group tries its most promising pair with another (Boruvka 1926), so the work
grows with the number of scans. A pose that joins two groups must suit all the scans that it brings
together, and not only the two that gave it: none may stand in the free space of another.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.multiview.cache import Cache
from registration.multiview.distribution import Searcher
from registration.multiview.edge import OVERLAP, Edge, RelativePose
from registration.multiview.merged_model import joined_model
from registration.multiview.pairwise import (
    LOCAL,
    QUICK,
    SHIFT,
    THOROUGH,
    PairwiseRegistration,
    PairwiseResult,
)
from registration.multiview.pose_graph import groups_of
from registration.multiview.poses import Ends, as_given, between, move_each
from registration.multiview.retrieval import likely_pairs
from registration.multiview.rotation import is_any_epoch_turned, is_turned
from registration.multiview.scan_set import ScanSet
from registration.preparation.pair import Pair
from registration.quality import acceptance
from registration.quality.evidence import pooled_evidence
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce

#: Every pair that overlaps by more gets an edge (Zang et al. 2020, Section 2.7).
MIN_OVERLAP, NARROW = 0.05, 0.15
#: How often a scan may fail locally or in a quick search, and a group in a thorough one.
PATIENCE = {LOCAL: 2, QUICK: 4, THOROUGH: 2}
#: Scans are taken to be in any pose after this many fail locally before one succeeds.
LOCAL_PROBES = 3
#: The pairs whose evidence is pooled, to see whether two groups belong together.
CHECKED_PAIRS = 8
#: If they do not, the fault may lie with one of so many earlier edges.
DOUBTED_EDGES = 2
#: In the cache, the fit of two epochs that starts where the other edges laid them.
FROM_POSES = "from poses"
RUNS_THROUGH = "Its pose on one scan would run it through others."


class ViewGraph:
    """The scans and the edges found so far.

    `poses` take each scan to its group's frame. `reasons` holds each scan's last failure.
    """

    def __init__(
        self, scan_set: ScanSet, pairwise: PairwiseRegistration, cache: Cache, held: Collection[int]
    ) -> None:
        self.scan_set, self.pairwise, self.cache = scan_set, pairwise, cache
        self.poses = as_given(len(scan_set))
        self.groups = np.arange(len(scan_set))
        self.groups[list(held)] = min(held, default=0)
        self.edges: dict[Ends, Edge] = {}
        self.reasons: dict[int, str] = {}
        self.searches, self._held = 0, held
        self._searcher = Searcher(scan_set, pairwise)
        self._ranks: dict[Ends, float] | None = None
        self._confidences: dict[Ends, float] = {}

    def link(self) -> None:
        if self.pairwise.of_epochs and LOCAL in self.pairwise.strategies:
            self._measure_every_pair()
        for (fixed, moving, strategy), found in list(self.cache.found.items()):
            is_taken = self.pairwise.of_epochs and (fixed, moving) in self.edges
            if strategy != FROM_POSES and not is_taken:
                self._take((fixed, moving), found)
        for strategy in self.pairwise.strategies:
            if not self._is_whole:
                self._rounds(
                    strategy, self._lying_together() if strategy == LOCAL else self._ranked()
                )
        self._cut_refuted_edges()
        if THOROUGH in self.pairwise.strategies:
            self._against_the_model()

    def close_loops(self, poses: Floats, groups: Sequence[int]) -> None:
        """Search the likeliest pairs that have no edge: drift may have left them far apart."""
        if self._ranks is None or not self.edges:
            return
        usual = np.quantile([self._ranks.get(ends, 0) for ends in self.edges], 0.75)
        missing = [e for e in self._ranked() if e not in self.edges and self._ranks[e] > usual]
        missing = [e for e in missing if groups[e[0]] == groups[e[1]]][: 1 + len(poses) // 8]
        for ends, outcome in zip(missing, self._attempt(QUICK, missing), strict=True):
            if outcome.pose is not None and (measured := self._of_result(ends, outcome)):
                self.edges[ends] = Edge(*ends, measured, outcome.method)

    def add_overlaps(self, poses: Floats, groups: Sequence[int]) -> int:
        """Give an edge to each pair that these poses lay on each other. Returns how many."""
        wanted = []
        for group, size in Counter(groups).items():
            scans = np.flatnonzero(np.equal(groups, group)).tolist()
            wanted += self.scan_set.neighbours(poses, scans, MIN_OVERLAP) if size > 1 else []
        wanted = [ends for ends in wanted if ends not in self.edges]
        announce(f"measuring {len(wanted)} overlaps")
        found = in_parallel(lambda ends: self._measured(ends, between(poses, ends)), wanted)
        before = len(self.edges)
        for ends, measured in zip(wanted, found, strict=True):
            if measured is not None and measured.overlap > MIN_OVERLAP:
                self.edges[ends] = Edge(*ends, measured, OVERLAP)
        return len(self.edges) - before

    def _measure_every_pair(self) -> None:
        """Fit each pair that lies together, with no help from the others, so loops check it."""
        pairs = self.scan_set.neighbours(self.poses, range(len(self.poses)), MIN_OVERLAP)
        pairs.sort(key=lambda ends: [self.scan_set.digests[end] for end in ends])
        tried = dict(zip(pairs, self._attempt(LOCAL, pairs), strict=True))
        poses = {ends: found.pose for ends, found in tried.items() if found.pose is not None}
        if self.pairwise.dof is None and not is_any_epoch_turned(poses):
            turned = [e for e in poses if is_turned(poses[e]) and self.scan_set.pair(*e).has_dem]
            shifts = zip(turned, self._attempt(SHIFT, turned), strict=True)
            tried |= {ends: found for ends, found in shifts if found.pose is not None}
        for ends, found in sorted(tried.items(), key=lambda one: -one[1].confidence):
            self._take(ends, found)

    @property
    def _is_whole(self) -> bool:
        return len(set(self.groups)) == 1

    def _ranked(self) -> list[Ends]:
        if self._ranks is None:
            self._ranks = likely_pairs(self.scan_set)
        return sorted(self._ranks, key=self._ranks.__getitem__, reverse=True)

    def _lying_together(self) -> list[Ends]:
        count = len(self.scan_set)
        return self.scan_set.neighbours(as_given(count), range(count), 0.1)

    def _rounds(self, strategy: str, pairs: list[Ends]) -> None:
        failures: Counter[int] = Counter()
        is_probing = strategy == LOCAL and len(self.pairwise.strategies) > 1

        def asker(scan: int) -> int:
            return int(self.groups[scan]) if strategy == THOROUGH else scan

        while not self._is_whole:
            # The largest group need not ask, since every other one does.
            largest, chosen = np.bincount(self.groups).argmax(), dict[int, tuple[Ends, int]]()
            pairs = [ends for ends in pairs if self.groups[ends[0]] != self.groups[ends[1]]]
            for ends in pairs:
                for scan in ends:
                    if self.groups[scan] != largest and failures[asker(scan)] < PATIENCE[strategy]:
                        chosen.setdefault(self.groups[scan], (ends, scan))
            batch = list(dict(chosen.values()).items())[: 1 if is_probing else None]
            if not batch:
                return
            outcomes = self._attempt(strategy, [ends for ends, _ in batch])
            # The surest are joined first, and then have their say about the rest.
            tried = sorted(zip(batch, outcomes, strict=True), key=lambda one: -one[1].confidence)
            for (ends, scan), found in tried:
                pairs.remove(ends)
                if self._take(ends, found):
                    is_probing = False
                else:
                    failures[asker(scan)] += 1
            if is_probing and failures.total() >= LOCAL_PROBES:
                return

    def _attempt(self, strategy: str, pairs: list[Ends]) -> list[PairwiseResult]:
        new = [ends for ends in pairs if (*ends, strategy) not in self.cache.found]
        self.searches += len(new)
        announce(f"joining {len(set(self.groups))} groups: {len(new)} pairs, {strategy}")
        self._searcher.run(
            strategy, new, lambda ends, found: self.cache.add_found((*ends, strategy), found)
        )
        return [self.cache.found[*ends, strategy] for ends in pairs]

    def _take(self, ends: Ends, found: PairwiseResult) -> bool:
        """Add the edge, and join its groups, unless other scans speak against it."""
        reason = found.reason
        if found.pose is not None:
            measured = self._of_result(ends, found)
            if measured is not None and self._join(ends, measured.pose, found.confidence):
                self.edges[ends] = Edge(*ends, measured, found.method)
                self._confidences[ends] = found.confidence
                return True
            reason = RUNS_THROUGH
        self.reasons |= dict.fromkeys(ends, reason)
        return False

    def _join(self, ends: Ends, pose: Floats, confidence: float) -> bool:
        """Join two groups by an edge, if they agree. Of two edges in conflict, the surer stays."""
        staying, going = (self.groups == self.groups[end] for end in ends)
        if staying[ends[1]]:
            return True
        poses = self.poses.copy()
        poses[going] = poses[ends[0]] @ pose @ np.linalg.inv(poses[ends[1]]) @ poses[going]
        if not self._agree(poses, staying, going, ends):
            within = [one for one in self.edges if (staying | going)[one[0]]]
            less_sure = [one for one in within if self._confidences[one] < confidence]
            for doubted in sorted(less_sure, key=self._confidences.__getitem__)[:DOUBTED_EDGES]:
                sides = self._groups_without(doubted)
                staying, going = (sides == sides[end] for end in ends)
                if self._agree(poses, staying, going, ends):
                    self._cut(doubted)
                    break
            else:
                return False
        self.poses, self.groups[going] = poses, self.groups[ends[0]]
        return True

    def _across(self, poses: Floats, one: Flags, other: Flags) -> list[Ends]:
        """The pairs that two groups would form, of the scans that are near the smaller group."""
        centres = move_each(poses, self.scan_set.centres)
        small, large = sorted((np.flatnonzero(one), np.flatnonzero(other)), key=len)
        apart = np.linalg.norm(centres[small, None] - centres[large], axis=2)
        scans = [
            *small[np.argsort(apart.min(axis=1))[:12]],
            *large[np.argsort(apart.min(axis=0))[:12]],
        ]
        pairs = self.scan_set.neighbours(poses, [int(scan) for scan in scans], MIN_OVERLAP)
        return [(a, b) for a, b in pairs if one[a] != one[b]]

    def _agree(self, poses: Floats, one: Flags, other: Flags, ends: Ends) -> bool:
        """Whether two groups bear out the edge between them, over all the pairs that they form."""
        pairs = list(dict.fromkeys([ends, *self._across(poses, one, other)]))[:CHECKED_PAIRS]
        if len(pairs) == 1:
            return True
        placed = [
            (self.scan_set.pair(*pair), between(poses, pair), poses[pair[0]]) for pair in pairs
        ]
        return acceptance.confidence(pooled_evidence(placed)) > acceptance.LIKELY

    def _cut_refuted_edges(self) -> None:
        """Ask again about each edge that no loop checks, now that both its sides have grown."""
        for ends in list(self.edges):
            sides = self._groups_without(ends)
            one, other = (sides == sides[end] for end in ends)
            if not one[ends[1]] and not self._agree(self.poses, one, other, ends):
                self._cut(ends)

    def _groups_without(self, ends: Ends) -> Indices:
        others = [edge for edge in self.edges.values() if edge.ends != ends]
        return groups_of(others, len(self.scan_set), self._held)

    def _cut(self, ends: Ends) -> None:
        self.groups = self._groups_without(ends)
        del self.edges[ends]
        self.reasons |= dict.fromkeys(ends, RUNS_THROUGH)

    def _of_result(self, ends: Ends, found: PairwiseResult) -> RelativePose | None:
        if found.pose is None:
            return None
        if self.pairwise.of_epochs:
            return self.scan_set.constraint(*ends).as_fitted(found)
        return self._measured(ends, found.pose)

    def _measured(self, ends: Ends, start: Floats) -> RelativePose | None:
        """The fit near `start`, if the scans coincide there."""
        known = self.cache.measured.get(ends)
        if known is not None and known.miss(start) < 3:
            return known
        constraint = self.scan_set.constraint(*ends)
        if self.pairwise.of_epochs:
            if (key := (*ends, FROM_POSES)) not in self.cache.found:
                strategy = LOCAL if is_turned(start) else SHIFT
                found = self.pairwise.run_from(strategy, start, self.scan_set.pair(*ends))
                self.cache.add_found(key, found)
            return self._of_result(ends, self.cache.found[key])
        measured = self.scan_set.verified(ends, constraint.refined(start))
        # A narrow overlap that slides far has found some other place, and corrects no drift.
        if measured is not None and measured.overlap < NARROW and measured.miss(start) > 1.5:
            measured = self.scan_set.verified(ends, start)
        if measured is not None:
            self.cache.add_measured(ends, measured)
        return measured

    def _against_the_model(self) -> None:
        """Register each remaining group to the merged scans, since it may fit no single one."""
        main = np.bincount(self.groups).argmax()
        if np.sum(self.groups == main) < 2:
            return
        for group in sorted(set(self.groups) - {main}):
            announce("trying the joined model")
            main = np.bincount(self.groups).argmax()
            sides = [np.flatnonzero(self.groups == which) for which in (main, group)]
            selection = self.scan_set.selection
            fixed, moving = (joined_model(self.scan_set, self.poses, scans) for scans in sides)
            pair = Pair(selection.frame, fixed, moving, selection.survey)
            self.searches += 1
            if (found := self.pairwise.run(THOROUGH, pair)).pose is None:
                self.reasons |= dict.fromkeys(sides[1].tolist(), found.reason)
                continue
            poses = self.poses.copy()
            poses[sides[1]] = found.pose @ poses[sides[1]]
            for ends in self._across(poses, self.groups == main, self.groups == group)[
                :CHECKED_PAIRS
            ]:
                constraint, pose = self.scan_set.constraint(*ends), between(poses, ends)
                if (overlap := constraint.overlap(pose, 4000)) is not None:
                    # The pose is the model's, which one narrow overlap alone would let slip.
                    measured = constraint.relative_pose(pose, overlap)
                    self.edges[ends] = Edge(*ends, measured, f"{found.method} on the model")
                    self.poses, self.groups[sides[1]] = poses, main
