"""The joint point-to-plane adjustment of all strips, for any model of their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from registration.core.arrays import Flags, Floats, Indices
from registration.core.robust import scale_about_zero
from registration.estimation.matching import Matches
from registration.geometry.sampling import compact_groups
from registration.multiview.constraint import CAUCHY
from registration.multiview.normal_equations import SparseNormals
from registration.multiview.strips.models import Unknowns
from registration.multiview.strips.pairs import MIN_MATCHES, StripPair
from registration.runtime.parallel import in_parallel
from registration.runtime.progress import announce

#: The points of each strip that are matched in one pair: at most, at least, and in all pairs.
MOST, LEAST, BUDGET = 15_000, 1500, 80_000
#: The most rounds of matching, and the rounds of weighing on each set of matches.
ITERATIONS, REWEIGHINGS = 8, 3
#: The adjustment ends when no pair's residuals change by this share of their noise.
SETTLED = 0.1
#: Errors are alike within a block of matches. There are about this many blocks to a pair.
BLOCKS = 48
Blocks = Sequence[tuple[Indices, Floats]]


@dataclass(frozen=True, eq=False)
class PairEquations:
    """One pair's matches, as linear equations in some of the unknowns.

    Attributes:
        design: How each residual changes with each of the unknowns `columns`.
        given: The residuals where those are all zero.
    """

    pair: StripPair
    unknowns: Unknowns
    matches: Matches
    columns: Indices
    design: Floats
    given: Floats

    @classmethod
    def of(cls, pair: StripPair, unknowns: Unknowns, values: Floats, count: int) -> PairEquations:
        matches = pair.matches(unknowns.transform(values) if values.any() else None, count)
        columns = np.union1d(*map(unknowns.columns, pair.ends))
        found = cls(pair, unknowns, matches, columns, np.empty(0), np.empty(0))
        design = found.design_along(matches.normal)
        return replace(found, design=design, given=matches.residual - design @ values[columns])

    def design_along(self, normals: Floats) -> Floats:
        if len(normals) == 0:
            return np.empty((0, len(self.columns)))
        # Along a weak direction a normal is mere noise, which would move the strips at random.
        weak, signs = self.pair.before.weak, np.copysign(1, normals[:, 2:])
        normals = normals - (normals - signs * np.median(signs * normals, axis=0)) @ weak.T @ weak
        design, rows = (
            np.zeros((len(normals), len(self.columns))),
            (self.matches.fixed_index, self.matches.moving_index),
        )
        for sign, strip, cloud, own in zip(
            (-1, 1), self.pair.ends, self.pair.clouds, rows, strict=True
        ):
            places = np.searchsorted(self.columns, self.unknowns.columns(strip))
            design[:, places] += sign * self.unknowns.jacobian(strip, cloud.subset(own), normals)
        return design

    def residual(self, values: Floats) -> Floats:
        return self.given + self.design @ values[self.columns]

    def noise(self, values: Floats) -> Floats:
        own = self.matches.noise
        return own * max(scale_about_zero(self.residual(values) / own), 1e-3)

    def weight(self, values: Floats) -> Floats:
        """The inverse variances, under Cauchy's loss."""
        return 1 / (self.noise(values) ** 2 + (self.residual(values) / CAUCHY) ** 2)

    def normal_equations(self, weight: Floats) -> tuple[Floats, Floats]:
        weighted = self.design.T * weight
        return weighted @ self.design, weighted @ self.given


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The unknowns' `values`, and the matches that they rest on.

    Attributes:
        free: Which unknowns are fitted. The others are zero.
        priors: Further blocks of the normal matrix, which pull towards zero.
    """

    unknowns: Unknowns
    equations: Sequence[PairEquations]
    values: Floats
    free: Flags
    priors: Blocks = ()

    @classmethod
    def start(cls, unknowns: Unknowns, pairs: Sequence[StripPair]) -> Adjustment:
        zeros = np.zeros(unknowns.size)
        return cls(unknowns, _matched(unknowns, pairs, zeros), zeros, zeros == 0)

    @cached_property
    def weights(self) -> list[Floats]:
        return [one.weight(self.values) for one in self.equations]

    @cached_property
    def blocks(self) -> list[Indices]:
        """For each pair, the block of ground that each match is in. Pairs share the blocks."""
        halvings = min(int(np.ceil(np.log2(BLOCKS * len(self.equations)))), 12)
        labels = compact_groups(
            np.vstack([one.matches.position for one in self.equations]), halvings
        )
        return np.split(labels, np.cumsum([len(one.matches) for one in self.equations])[:-1])

    def normals(self, matrices: Sequence[Floats]) -> SparseNormals:
        """The normal matrix of the free unknowns, from one matrix for each pair and the priors."""
        place, blocks = np.cumsum(self.free) - 1, []
        own = [(one.columns, matrix) for one, matrix in zip(self.equations, matrices, strict=True)]
        for columns, matrix in (*own, *self.priors):
            kept = self.free[columns]
            blocks.append((place[columns[kept]], matrix[np.ix_(kept, kept)]))
        return SparseNormals(int(self.free.sum()), blocks)

    def solution(self, terms: Sequence[tuple[Floats, Floats]]) -> Floats:
        """The values that solve these normal equations, one set for each pair."""
        values, right = np.zeros((2, self.unknowns.size))
        for one, (_, pull) in zip(self.equations, terms, strict=True):
            right[one.columns] -= pull
        if self.free.any():
            values[self.free] = self.normals([matrix for matrix, _ in terms]).solve(
                right[self.free]
            )
        return values

    def reweighed(self) -> Adjustment:
        """The robust solution on the present matches."""
        found = self
        for _ in range(REWEIGHINGS):
            pairs = zip(found.equations, found.weights, strict=True)
            terms = in_parallel(lambda own: own[0].normal_equations(own[1]), pairs)
            found = replace(found, values=found.solution(terms))
        return found

    def converged(self) -> Adjustment:
        """The solution after matching anew until nothing moves."""
        found = self.reweighed()
        for number in range(ITERATIONS if self.free.any() else 0):
            announce(f"adjusting all strips, step {number + 1}")
            pairs, before = [one.pair for one in found.equations], found.values
            if not (equations := _matched(self.unknowns, pairs, before)):
                break
            found = replace(found, equations=equations).reweighed()
            steps = (one.design @ (found.values - before)[one.columns] for one in equations)
            if all(
                weight @ step**2 < SETTLED**2 * len(step)
                for weight, step in zip(found.weights, steps, strict=True)
            ):
                break
        return found

    def sigmas(self, functions: sparse.csr_array) -> Floats:
        """The standard deviation of each row of `functions` times the values.

        It is the sandwich estimate over blocks of ground (Liang and Zeger 1986), with one Jacobian
        from each strip, as in `quality.uncertainty`.
        """
        if not self.free.any():
            return np.zeros(functions.shape[0])
        count = 1 + max(int(labels.max()) for labels in self.blocks)
        pulls, responses = sparse.lil_array((count, self.unknowns.size)), []
        for one, weight, labels in zip(self.equations, self.weights, self.blocks, strict=True):
            residual = one.residual(self.values)
            slope = weight * (1 - 2 * weight * (residual / CAUCHY) ** 2)
            a, b = (
                one.design_along(n) for n in (one.matches.fixed_normal, one.matches.moving_normal)
            )
            responses.append(((response := (a.T * slope) @ b) + response.T) / 2)
            own, labels = np.unique(labels, return_inverse=True)
            summing = sparse.csr_array((weight * residual, (labels, np.arange(len(labels)))))
            pulls[np.ix_(own, one.columns)] += summing @ one.design
        normals, free = self.normals(responses), np.flatnonzero(self.free)
        scores, wanted = pulls.tocsr()[:, free], functions[:, free]
        batches = (wanted[start : start + 256] for start in range(0, wanted.shape[0], 256))
        squares = [((scores @ normals.solve(one.toarray().T)) ** 2).sum(axis=0) for one in batches]
        return np.sqrt(np.concatenate(squares) * count / max(count - 8, 1))


def _matched(unknowns: Unknowns, pairs: Sequence[StripPair], values: Floats) -> list[PairEquations]:
    count = int(np.clip(BUDGET / max(len(pairs), 1), LEAST, MOST))
    found = in_parallel(lambda pair: PairEquations.of(pair, unknowns, values, count), pairs)
    return [one for one in found if len(one.matches) >= MIN_MATCHES / 2]
