"""Bring many surveys into one CRS and height datum."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from registration.core.crs import georeferenced, same_crs, same_datum
from registration.core.raster import Data
from registration.multiview.inputs import Input
from registration.preparation.coordinates import check_coordinates, reprojection
from registration.preparation.options import SharedOptions
from registration.preparation.selection import MIN_POINTS, real_rows, sample_xyz


def in_one_crs(
    inputs: Sequence[Input], held: Collection[int], is_free: bool, options: SharedOptions
) -> list[Input]:
    """The inputs in the CRS of the first held one, or for a free network in the commonest.

    The options' fixed geoid is that of the held inputs, or else of all in that CRS.
    """
    order = sorted(range(len(inputs)), key=lambda k: k not in held)
    placed = [inputs[k].cloud for k in order if georeferenced(inputs[k].cloud.crs)]
    if not placed:
        return list(inputs)
    target = _in_commonest_crs(placed) if is_free else placed[0]
    geoids = options.fixed_geoid, options.moving_geoid

    def converted(number: int, one: Input) -> Input:
        data = one.cloud
        if georeferenced(data.crs) is None and target.crs is not None:
            note = f"{data.name} has no CRS: it is taken to be in {target.crs.name}."
            data = replace(data, crs=target.crs, notes=(*data.notes, note))
        is_fixed = _are_alike(data, target) and (number in held or not held)
        if is_fixed or len(real_rows(data)) < MIN_POINTS:
            return replace(one, cloud=replace(data, crs=target.crs))
        check_coordinates(data, sample_xyz(data), "--fixed-crs")
        step, notes = reprojection(target, data, *geoids, f"data of {one.name}", extent=one.outline)
        moved = data if step is None else step.apply(data)
        moved = replace(moved, crs=target.crs, notes=(*data.notes, *notes))
        return replace(one, cloud=moved, reprojection=step)

    return [converted(number, one) for number, one in enumerate(inputs)]


def _are_alike(a: Data, b: Data) -> bool:
    assert a.crs is not None and b.crs is not None
    return same_crs(a.crs, b.crs) and same_datum(a.crs, b.crs)


def _in_commonest_crs(surveys: Sequence[Data]) -> Data:
    """A survey in the commonest CRS. A tie goes to a projected one, and never to the order."""
    kinds = {survey.crs.to_wkt(): survey for survey in surveys if survey.crs is not None}

    def rank(text: str) -> tuple[int, bool, bool, str]:
        crs = kinds[text].crs
        assert crs is not None
        count = sum(_are_alike(kinds[text], other) for other in surveys)
        return count, crs.is_projected, crs.is_compound, text

    return kinds[max(kinds, key=rank)]
