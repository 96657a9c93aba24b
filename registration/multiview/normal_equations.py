"""The sparse normal equations of all poses, with a block for each edge (Lu and Milios 1997)."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from registration.core.arrays import Floats, Indices
from registration.core.motion import (
    PARAMETERS,
    ROTATION,
    SCALE,
    SHIFT,
    all_parameters,
    motion_jacobian,
    motion_matrix,
    move_points,
    nearest_rotation,
    scale_of,
)
from registration.multiview.poses import move_each

#: Holds still what no edge constrains, as a share of each parameter's own information.
DAMPING = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """The cost x' H x / 2 + g' x of a small motion x of one scan against another.

    The motion is about `centre`, in the fixed scan's own frame.
    """

    fixed: int
    moving: int
    centre: Floats
    hessian: Floats
    gradient: Floats


class SparseNormals:
    """A sparse normal matrix, factorised. Each block has the numbers of its unknowns."""

    def __init__(self, size: int, blocks: Iterable[tuple[Indices, Floats]]) -> None:
        rows, columns = [np.arange(size)], [np.arange(size)]
        values: list[Floats] = [np.zeros(size)]
        for index, block in blocks:
            rows.append(np.repeat(index, len(index)))
            columns.append(np.tile(index, len(index)))
            values.append(block.ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        normal = sparse.csc_array((np.concatenate(values), places))
        self.balance = 1 / np.sqrt(
            np.maximum(np.abs(normal.diagonal()), 1e-300 + 1e-18 * normal.max())
        )
        balance, damping = sparse.diags_array(self.balance), DAMPING * sparse.eye_array(size)
        self._factors = splu(sparse.csc_array(balance @ normal @ balance + damping))

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each column of a matrix."""
        balance = self.balance if right.ndim == 1 else self.balance[:, None]
        return np.asarray(balance * self._factors.solve(balance * right))


class NormalEquations:
    """The normal equations. Each scan's unknowns are a small motion about its own centre."""

    def __init__(
        self,
        poses: Floats,
        centres: Floats,
        free: tuple[int, ...],
        held: Collection[int],
        terms: Sequence[Term],
    ) -> None:
        self.poses, self.free = poses, free
        self.pivots = move_each(poses, centres)
        self.unknown = sorted({end for t in terms for end in (t.fixed, t.moving)} - set(held))
        place, size = {scan: k for k, scan in enumerate(self.unknown)}, len(free)
        self.gradient = np.zeros(size * len(place))
        blocks = []
        for term in terms:
            ends = [
                (end, sign) for end, sign in ((term.fixed, -1), (term.moving, 1)) if end in place
            ]
            if ends:
                jacobian = np.hstack([sign * self._carry(end, term) for end, sign in ends])
                index = np.concatenate([size * place[end] + np.arange(size) for end, _ in ends])
                self.gradient[index] += jacobian.T @ term.gradient
                blocks.append((index, jacobian.T @ term.hessian @ jacobian))
        self._normals = SparseNormals(len(self.gradient), blocks) if blocks else None

    def _carry(self, scan: int, term: Term) -> Floats:
        """A scan's unknowns as a motion about the term's centre, in its fixed scan's frame."""
        pose = self.poses[term.fixed]
        arm = move_points(pose, term.centre[None])[0] - self.pivots[scan]
        rotation, carry = nearest_rotation(pose[:3, :3]).T, np.zeros((PARAMETERS, PARAMETERS))
        moves = motion_jacobian(np.tile(arm, (3, 1)), np.eye(3), range(PARAMETERS))
        carry[SHIFT] = rotation @ moves / scale_of(pose)
        carry[ROTATION, ROTATION], carry[SCALE, SCALE] = rotation, 1
        return carry[:, list(self.free)]

    def solved(self) -> Floats:
        """The poses after one step of Gauss and Newton."""
        poses = self.poses.copy()
        if self._normals is not None:
            steps = -self._normals.solve(self.gradient)
            for scan, step in zip(self.unknown, steps.reshape(len(self.unknown), -1), strict=True):
                parameters = all_parameters(step, self.free)
                poses[scan] = motion_matrix(parameters, self.pivots[scan]) @ poses[scan]
        return poses

    def sigmas(self) -> Floats:
        """Each scan's seven sigmas: 0 where held, and infinite where unconstrained."""
        sigmas, size = np.zeros((len(self.poses), PARAMETERS)), len(self.free)
        for number, scan in enumerate(self.unknown):
            assert self._normals is not None
            own = slice(size * number, size * (number + 1))
            unit = np.zeros((len(self.gradient), size))
            unit[own] = np.eye(size)
            variance = np.abs(np.diag(self._normals.solve(unit)[own]))
            loosest = 0.01 / (DAMPING * len(self.gradient)) * self._normals.balance[own] ** 2
            sigmas[scan, list(self.free)] = np.sqrt(np.where(variance > loosest, np.inf, variance))
        return sigmas
