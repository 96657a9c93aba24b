"""The base of every method, and the path from two inputs to a judged result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

from registration.core.arrays import Floats
from registration.core.control import ControlPoints
from registration.core.errors import UsageError
from registration.core.options import files_named, options_of
from registration.core.raster import Data
from registration.core.types import SurveyLike
from registration.io.remote.urls import is_url, located
from registration.methods.outcome import build_result
from registration.preparation.control import may_be_control, open_pair
from registration.preparation.options import SharedOptions
from registration.preparation.pair import Pair
from registration.preparation.placement import place
from registration.preparation.selection import Selection
from registration.quality.estimate import Estimate, combined
from registration.quality.result import Result, Step
from registration.quality.verification import judge
from registration.runtime.parallel import one_blas_thread
from registration.runtime.progress import announce

AnyMethod = TypeVar("AnyMethod", bound="Method")


@dataclass(frozen=True, kw_only=True)
class Method(SharedOptions, ABC):
    """The base of every registration method: a frozen dataclass of its options.

    A subclass adds a `name`, its fields and `estimate`. `+` joins methods into a `Chain`.

    Examples
    --------
    >>> isinstance(reg.ICP(dof="yaw"), reg.Method)
    True
    """

    name: ClassVar[str]
    #: What its transform adds to a cloud.
    dimensions: ClassVar[tuple[str, ...]] = ()
    #: Whether some patches of a large survey serve it as well as an even sample does.
    fits_patches: ClassVar[bool] = False

    @abstractmethod
    def estimate(self, pair: Pair) -> Estimate:
        """Find the transform. Reading, masks, CRSs and the verdict are taken care of."""

    @property
    def steps(self) -> tuple[Method, ...]:
        return (self,)

    def fit(self, fixed: SurveyLike, moving: SurveyLike) -> Result:
        """Register `moving` to `fixed`, each a path, a Cloud, a Raster or an array."""
        return Chain(self.steps).fit(fixed, moving)

    def __add__(self, following: Method | Chain) -> Chain:
        return Chain(self.steps + following.steps)

    def run(self, pair: Pair) -> Estimate:
        """This method's estimate, as a step of a report."""
        return self.reported(self.estimate(pair))

    def reported(self, estimate: Estimate) -> Estimate:
        """The estimate, with this method as its step in the report."""
        return replace(estimate, steps=estimate.steps or (self.as_step(estimate.details),))

    def as_step(self, details: Mapping[str, object] | None = None) -> Step:
        """This method and its options, as a report lists them."""
        options = {name: _reportable(getattr(self, name)) for name in options_of(type(self))}
        return Step(self.name, options, details or {})

    def alike(self, method: type[AnyMethod], **options: object) -> AnyMethod:
        """Another method with this one's shared options, for a method that runs others."""
        shared: dict[str, Any] = {name: getattr(self, name) for name in options_of(SharedOptions)}
        return method(**{**shared, **options})


class Create(Protocol):
    """Makes a method from its class and any options, as `Method.alike` does."""

    def __call__(self, method: type[AnyMethod], **options: object) -> AnyMethod: ...


@dataclass(frozen=True)
class Chain:
    """Methods in a row. Each is fitted to what the one before made, and the whole is judged.

    Parameters
    ----------
    steps : tuple of Method
        Only the first may have an `init`.

    Examples
    --------
    >>> chain = reg.NuthKaab() + reg.Tilt()
    >>> chain.name
    'nuth-kaab+tilt'
    """

    steps: tuple[Method, ...]

    def __post_init__(self) -> None:
        if any(step.init is not None for step in self.steps[1:]):
            raise UsageError("init belongs to a chain's first method; the others start from it")

    @property
    def name(self) -> str:
        return "+".join(step.name for step in self.steps)

    @property
    def in_place(self) -> Chain:
        """The chain without global registration."""
        still: dict[str, Any] = {"search": False}
        return Chain(
            tuple(replace(s, **still) if "search" in options_of(type(s)) else s for s in self.steps)
        )

    @property
    def input_files(self) -> list[Any]:
        """The options' values that may name a file."""
        return [one for step in self.steps for one in files_named(step)]

    def __add__(self, following: Method | Chain) -> Chain:
        return Chain(self.steps + following.steps)

    def fit(self, fixed: SurveyLike, moving: SurveyLike) -> Result:
        """Register `moving` to `fixed`, each a path, a Cloud, a Raster or an array."""
        return self.fit_excerpts(fixed, moving, None)

    def fit_excerpts(self, fixed: object, moving: object, extent: Floats | None) -> Result:
        """As `fit`, where `moving` is part of a survey that has the outline `extent`."""
        # Our matrices are tall and thin: BLAS threads only spin while the k-d trees want the cores.
        with one_blas_thread():
            return self._fit(fixed, moving, extent)

    def estimate(
        self, pair: Pair, pair_for: Callable[[Method, Data], Pair] | None = None
    ) -> Estimate:
        """All the steps' estimates as one. `pair_for` chooses a later step's points anew."""
        estimates = [self.steps[0].run(pair)]
        for step in self.steps[1:]:
            last = estimates[-1].transform
            pair = pair_for(step, last.apply(pair.moving.data)) if pair_for else pair.after(last)
            estimates.append(step.run(pair))
        return combined(estimates)

    def _fit(self, fixed: Any, moving: Any, extent: Floats | None) -> Result:
        first = self.steps[0]
        if may_be_control(fixed, first):
            fixed, moving = open_pair(fixed, moving, first)
        if isinstance(fixed, ControlPoints) and first.control_points is not False:
            # It needs SciPy, which is slow to import.
            from registration.methods.control.alignment import align_to_control

            return align_to_control(
                fixed, moving, self.steps, [one.as_step() for one in self.steps]
            )
        placement = place(fixed, moving, first, getattr(first, "dof", None) or "rigid", extent)
        announce("choosing points")
        selections = [Selection(placement.fixed, placement.placed, first)]

        def pair_for(step: Method, moving: Data) -> Pair:
            if not selections[-1].serves(step):
                selections.append(Selection(placement.fixed, moving, step))
            return selections[-1].pair(moving)

        estimate = self.estimate(pair := pair_for(first, placement.placed), pair_for)
        limits = [step.max_shift for step in self.steps if step.max_shift is not None]
        verdict = judge(pair, estimate, min(limits, default=None))
        return build_result(self.name, placement, selections, pair, estimate, verdict)


def _reportable(value: Any) -> Any:
    """An option as the report shows it: plain values and paths as given, objects by their type."""
    if isinstance(value, list | tuple):
        return [_reportable(item) for item in value]
    if is_url(value):
        return located(value)[:]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return str(value) if hasattr(value, "__fspath__") else f"<{type(value).__name__}>"
