"""The default method: local and global registration propose poses, and the best one wins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from registration.core.arrays import Floats
from registration.core.motion import DOF
from registration.core.options import choice, option, options_of, switch
from registration.estimation.matching import Matcher
from registration.estimation.robust_icp import RobustICP
from registration.methods.base import AnyMethod
from registration.methods.coarse.base import GlobalRegistration
from registration.methods.coarse.correlation import Correlation
from registration.methods.coarse.fpfh import FPFH
from registration.methods.coarse.ransam import RANSAM
from registration.methods.coarse.selection import HypothesisSelection, Proposals
from registration.methods.icp import ICP
from registration.methods.intensity.method import Intensity
from registration.methods.local_registration import local_registration, pose_of
from registration.methods.terrain.model_selection import with_further_steps
from registration.preparation.brightness import chosen_sources
from registration.preparation.downsampling import downsampled_pair
from registration.preparation.pair import Pair
from registration.quality import acceptance
from registration.quality.estimate import Estimate
from registration.quality.evidence import are_in_scanner_frames
from registration.quality.verification import judge

#: The keypoint matches that are tried, as one search among several.
TRIES = 9
#: A survey is level if its heights spread less than this share of its widest spread in plan.
LEVEL = 0.5


@dataclass(frozen=True, kw_only=True)
class Auto(ICP):
    """Choose for you: local registration, which must stand up to global registration.

    Examples
    --------
    >>> reg.Auto().fit("fixed.laz", "moving.laz").accepted
    True
    """

    name: ClassVar[str] = "auto"

    # None, unlike ICP's, leaves the choice to the data.
    dof: str | None = choice(None, "what may change; by default whatever the shapes constrain", DOF)  # type: ignore[assignment]
    search: bool = option(True, "try global registration too, unless the local fit is sure", switch)

    def estimate(self, pair: Pair) -> Estimate:
        may_search, dof = self.search and self.dof != "z", self.dof or "rigid"
        if may_search and are_in_scanner_frames(pair):
            # Such scans are seldom in place, and a wrong fit is slow to give up.
            selection = HypothesisSelection(pair, dof)
            selection.search(ICP.name, [Proposals([np.eye(4), _approached(pair, dof)])])
            self.search_everywhere(selection)
            return self.best_of(selection)

        local = self.local_registration(pair)
        pair, evidence = local.pair or pair, judge(pair, local).evidence
        selection, pose = HypothesisSelection(pair, dof), pose_of(pair, local)
        selection.sources.append(local.steps[0].method)
        if evidence is not None:
            selection.admit(selection.sources[0], pose, evidence)
            if local.held:
                selection.hold(evidence)
        if may_search and (evidence is None or local.held or not acceptance.is_sure(evidence)):
            self.search_everywhere(selection)
            best = next(iter(selection.hypotheses), None)
            if best is not None and not (best.source == selection.sources[0] and best.is_at(pose)):
                return replace(self.best_of(selection), pair=local.pair)
            local = replace(local, hypotheses=tuple(selection.hypotheses), verdict=None)
        if pair.has_dem and self.dof is None:
            local = with_further_steps(pair, local, self.alike)
        return _with_details(local, tried=selection.sources)

    def local_registration(self, pair: Pair) -> Estimate:
        """The fit from the pose as given, with its verdict."""
        return local_registration(pair, self.dof, self.alike)

    def global_registration(self, pair: Pair, rounds: int | None = None) -> Estimate:
        """The best pose of the global searches alone, each for so many `rounds` at most."""
        self.search_everywhere(selection := HypothesisSelection(pair, self.dof or "rigid"), rounds)
        return self.best_of(selection)

    def alike(self, method: type[AnyMethod], **options: object) -> AnyMethod:
        """Another method with this one's shared options, and those of its own that were set."""
        own = {name: one for name, one in options_of(Auto).items() if not one.reads_file}
        names = own.keys() & options_of(method).keys()
        given = {name: getattr(self, name) for name in names}
        given = {name: value for name, value in given.items() if value != own[name].default}
        return super().alike(method, **{**given, **options})

    def searches(self, pair: Pair) -> list[GlobalRegistration]:
        """The global registration methods that suit the data, the likeliest to succeed first."""
        if self.dof == "similarity":
            return [self.alike(FPFH)]
        searches: list[GlobalRegistration] = [self.alike(RANSAM)]
        if pair.has_model:
            # A model's few flat faces coincide in many poses, and only its corners tell them apart.
            searches.insert(0, self.alike(FPFH))
        if _is_terrain(pair):
            searches.insert(0, self.alike(Correlation))
        if self.use_brightness is not False and chosen_sources(pair):
            searches.append(self.alike(Intensity, tries=TRIES))
        return searches

    def search_everywhere(self, selection: HypothesisSelection, rounds: int | None = None) -> None:
        """Add each search's hypotheses in turn, until one has clearly won."""
        for search in self.searches(selection.pair):
            selection.search(search.name, islice(search.proposals(selection.pair), rounds))
            if selection.is_decided:
                break
        selection.seek_competitors()

    def best_of(self, selection: HypothesisSelection) -> Estimate:
        """The best hypothesis, refined, and reported as a step of the method that found it."""
        names = "sample", "metric", "iterations", "use_brightness"
        found = selection.estimate(self.find_stable, **{n: getattr(self, n) for n in names})
        source = selection.hypotheses[0].source if selection.hypotheses else None
        methods = [*self.searches(selection.pair), self.alike(RANSAM)]
        method = next((one for one in methods if one.name == source), self.alike(ICP))
        return _with_details(method.reported(found), tried=selection.sources)


def _approached(pair: Pair, dof: str) -> Floats:
    """Where ICP on the coarsest level leads from the pose as given."""
    solver, level = RobustICP(Matcher, DOF[dof], np.eye(4), iterations=8), pair.levels[0]
    solver.approach(Matcher.of(level, 500, solver.pose), level.wide_reach)
    return solver.pose


def _is_terrain(pair: Pair) -> bool:
    """Whether both surveys lie about level, and neither was scanned from close by."""
    clouds = downsampled_pair(pair)
    spreads = [cloud.points.std(axis=0) for cloud in clouds]
    is_level = all(spread[2] < LEVEL * spread[:2].max() for spread in spreads)
    return pair.has_dem or (is_level and not any(cloud.is_scan for cloud in clouds))


def _with_details(estimate: Estimate, **details: Any) -> Estimate:
    """The estimate with more `details` in its first step."""
    first, *rest = estimate.steps
    return replace(estimate, steps=(replace(first, details={**first.details, **details}), *rest))
