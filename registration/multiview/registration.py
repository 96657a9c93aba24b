"""From a list of scans to their poses: build the view graph, optimise it, adjust."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from registration.core.arrays import Flags, Floats, Indices
from registration.core.motion import DOF
from registration.multiview.adjustment import adjusted, pose_sigmas
from registration.multiview.datum import centred, centred_sigmas
from registration.multiview.edge import Edge
from registration.multiview.pose_graph import Solution, solve_graph
from registration.multiview.rotation import is_turned
from registration.multiview.view_graph import MIN_OVERLAP, ViewGraph

#: Closing a loop brings more scans together, so overlaps are looked for this many times at most.
OVERLAP_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class JointRegistration:
    """The poses and edges of all scans. Each group has a frame of its own."""

    poses: Floats
    sigmas: Floats
    groups: Indices
    edges: list[Edge]
    kept: Flags

    @property
    def kept_edges(self) -> list[Edge]:
        return [edge for edge, kept in zip(self.edges, self.kept, strict=True) if kept]


def join(view_graph: ViewGraph, held: Collection[int], is_free: bool = False) -> JointRegistration:
    """The poses of all scans. With `is_free`, each group keeps its mean position instead."""
    scan_set, pairwise = view_graph.scan_set, view_graph.pairwise

    def free() -> tuple[int, ...]:
        turns = (is_turned(edge.measured.pose) for edge in view_graph.edges.values())
        return scan_set.free if pairwise.dof or any(turns) else DOF["translation"]

    def solved() -> Solution:
        return solve_graph(list(view_graph.edges.values()), scan_set.centres, free(), held)

    view_graph.link()
    graph = solved()
    for number in range(OVERLAP_ROUNDS):
        count, before = len(view_graph.edges), graph.poses
        view_graph.add_overlaps(graph.poses, graph.groups.tolist())
        if number == 0:
            view_graph.close_loops(graph.poses, graph.groups.tolist())
        if len(view_graph.edges) == count:
            break
        graph = solved()
        edges = view_graph.edges.values()
        if all(edge.measured.miss(edge.pose_by(before)) < 2 for edge in edges):
            break
    every = list(view_graph.edges.values())
    kept = [edge for edge, is_kept in zip(every, graph.kept, strict=True) if is_kept]
    # The scans of a wrong edge may overlap all the same, and then their points should count.
    for edge in (edge for edge, is_kept in zip(every, graph.kept, strict=True) if not is_kept):
        if graph.groups[edge.fixed] == graph.groups[edge.moving] and not pairwise.of_epochs:
            anew = scan_set.verified(edge.ends, edge.pose_by(graph.poses))
            if anew is not None and anew.overlap > MIN_OVERLAP:
                kept.append(replace(edge, measured=anew))

    def final() -> Floats:
        # Matching epochs anew would let in the change that each pair's fit left out.
        return graph.poses if pairwise.of_epochs else adjusted(scan_set, kept, graph.poses, held)

    poses = view_graph.cache.poses((edge.ends for edge in kept), held, final)
    sigmas = pose_sigmas(scan_set, kept, poses, held, free())
    for group in np.unique(graph.groups) if is_free else ():
        scans = np.flatnonzero(graph.groups == group).tolist()
        poses[scans] = centred(poses[scans], scan_set.centres[scans])
        sigmas[scans] = centred_sigmas(
            lambda scan: pose_sigmas(scan_set, kept, poses, {scan}, free()), scans
        )
    return JointRegistration(poses, sigmas, graph.groups, every, np.asarray(graph.kept, bool))
