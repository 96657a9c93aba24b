"""One point-to-plane adjustment of all poses at once, and the uncertainty of each."""

from collections.abc import Collection, Sequence

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import PARAMETERS
from registration.multiview.edge import Edge
from registration.multiview.normal_equations import NormalEquations, Term
from registration.multiview.pose_graph import anchors, graph_term
from registration.multiview.scan_set import ScanSet
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce

#: The points of each scan in one edge: at most, at least, and in all the edges of one scan.
MOST, LEAST, BUDGET = 20_000, 800, 16_000
ITERATIONS = 8
#: The adjustment ends when no edge moves by this share of its tolerance.
SETTLED = 0.01


def adjusted(
    scan_set: ScanSet, edges: Sequence[Edge], poses: Floats, held: Collection[int]
) -> Floats:
    """The poses after the joint adjustment. Each step matches every edge anew."""
    count = int(np.clip(BUDGET * len(poses) / max(2 * len(edges), 1), LEAST, MOST))
    still, free = anchors(edges, len(poses), held), scan_set.free

    def term(edge: Edge) -> Term:
        overlap = scan_set.constraint(*edge.ends).overlap(edge.pose_by(poses), count)
        if overlap is None:
            return graph_term(edge, poses)
        hessian, gradient = np.zeros((PARAMETERS, PARAMETERS)), np.zeros(PARAMETERS)
        found = overlap.observations()
        own, pull, metric = found.normal_equations(overlap.centre, free)
        # A little damping holds still whatever the shapes do not fix.
        hessian[np.ix_(free, free)] = own + 1e-5 * found.weight.sum() * metric
        gradient[list(free)] = pull
        return Term(*edge.ends, overlap.centre, hessian, gradient)

    for number in range(ITERATIONS if edges else 0):
        announce(f"adjusting all poses, step {number + 1}")
        before = poses
        poses = NormalEquations(
            poses, scan_set.centres, free, still, in_parallel(term, edges)
        ).solved()
        if max(_moved(edge, before, poses) for edge in edges) < SETTLED:
            break
    return poses


def pose_sigmas(
    scan_set: ScanSet,
    edges: Sequence[Edge],
    poses: Floats,
    held: Collection[int],
    free: tuple[int, ...],
) -> Floats:
    """Each pose's sigmas, from the edges' covariances times the loops' variance factor."""
    terms, still = [graph_term(edge, poses) for edge in edges], anchors(edges, len(poses), held)
    system = NormalEquations(poses, scan_set.centres, free, still, terms)
    misfit = sum(
        float(term.gradient @ edge.measured.discrepancy(edge.pose_by(poses)))
        for edge, term in zip(edges, terms, strict=True)
    )
    redundancy = len(free) * (len(edges) - len(system.unknown))
    return system.sigmas() * np.sqrt(max(misfit / redundancy, 1) if redundancy > 0 else 1)


def _moved(edge: Edge, before: Floats, after: Floats) -> float:
    measured = edge.measured
    step = measured.discrepancy(edge.pose_by(after)) - measured.discrepancy(edge.pose_by(before))
    return measured.parting(step)
