"""The loops of the view graph, and by how much the pairs' own fits fail to close each."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import move_points
from registration.multiview.edge import Edge
from registration.multiview.result import LoopResult

#: The loops that are measured, and the worst of them that are reported.
MOST_MEASURED, MOST_REPORTED = 20_000, 200
Around = Mapping[int, Mapping[int, Edge]]


def loop_results(edges: Sequence[Edge], poses: Floats, numbers: Sequence[int]) -> list[LoopResult]:
    """The loops, the worst first. `numbers` gives each scan's place among those given."""
    around: dict[int, dict[int, Edge]] = defaultdict(dict)
    for edge in edges:
        around[edge.fixed][edge.moving] = around[edge.moving][edge.fixed] = edge
    loops = []
    for scans in islice(_loops(around), MOST_MEASURED):
        steps = [(a, around[a][b]) for a, b in zip(scans, (*scans[1:], scans[0]), strict=True)]
        # The overlaps' middle is carried round the loop, in the joined coordinates.
        places = [move_points(poses[e.fixed], e.measured.centre[None]) for _, e in steps]
        start, closure = np.mean(places, axis=0), poses[scans[0]]
        for scan, edge in steps:
            closure = closure @ edge.towards(scan)
        x, y, z = (move_points(closure @ np.linalg.inv(poses[scans[0]]), start) - start)[0].tolist()
        is_independent = all(edge.is_independent for _, edge in steps)
        own = tuple(numbers[scan] for scan in scans)
        loops.append(LoopResult(own, float(np.hypot(x, y)), abs(z), is_independent))
    return sorted(loops, key=lambda loop: -np.hypot(loop.plan, loop.height))[:MOST_REPORTED]


def _loops(around: Around) -> Iterator[tuple[int, ...]]:
    """Each triangle, and the shortest loop through each edge that is in none."""
    seen = set()
    for a, b in sorted((i, j) for i in around for j in around[i] if i < j):
        if thirds := around[a].keys() & around[b].keys():
            yield from ((a, b, c) for c in sorted(thirds) if c > b)
        elif (loop := _detour(around, a, b)) and frozenset(loop) not in seen:
            seen.add(frozenset(loop))
            yield loop


def _detour(around: Around, start: int, end: int) -> tuple[int, ...]:
    """The shortest path between two scans without their own edge, if there is one."""
    paths: dict[int, tuple[int, ...]] = {start: (start,)}
    waiting = [start]
    for scan in waiting:
        for other in around[scan]:
            if other not in paths and (scan, other) != (start, end):
                paths[other] = (*paths[scan], other)
                waiting.append(other)
    return paths.get(end, ())
