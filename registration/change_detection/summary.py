"""From the distances of each tile to the statistics, the volumes and the result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from registration.change_detection.cell_sums import CellSums, cell_keys
from registration.change_detection.distances import SurfaceChange, no_overlap
from registration.change_detection.epochs import Epoch
from registration.change_detection.options import ChangeOptions
from registration.change_detection.provenance import check_report
from registration.change_detection.result import ChangeResult, Sample
from registration.change_detection.uncertainty import Uncertainty, along, read_uncertainty
from registration.change_detection.volumes import SedimentBudget
from registration.core.arrays import Floats, Indices, row_norm
from registration.core.errors import InputError
from registration.geometry.sampling import random_subset
from registration.io.masks import read_mask
from registration.io.outlines import read_outlines
from registration.quality.residuals import summarise
from registration.quality.stable_area import StableArea
from registration.runtime.progress import announce

#: The core points that are kept for statistics and pictures, and the features that are listed.
SAMPLE, FEATURES = 150_000, 50
#: A normal that rises less than this has no clear upper side.
STEEP = 0.2


class Summary:
    """The running totals of a comparison that is measured a tile at a time."""

    def __init__(
        self, fixed: Epoch, moving: Epoch, options: ChangeOptions, notes: list[str]
    ) -> None:
        self.fixed, self.moving, self.frame, self.notes = fixed, moving, fixed.frame, notes
        sources = ((options.stable, True), (options.unstable, False))
        masks = tuple((read_mask(mask), inside) for mask, inside in sources if mask is not None)
        self._masks = StableArea(self.frame, masks, None)
        self.is_stable = (lambda xyz: self._masks(self.frame.to_world(xyz))) if masks else None
        self._outlines, self._names = None, []
        if options.polygons is not None:
            if (outlines := read_outlines(options.polygons)) is None:
                raise InputError(f"{options.polygons}: is not a file of polygons, or is damaged")
            self._outlines, self._names = outlines, outlines.labels(options.name_field)
            self.notes += outlines.notes
        self._sources = [f"the sigmas of {e.name}" for e in (fixed, moving) if e.has_sigma]
        self._uncertainty = self._read_uncertainty(options.registration)
        #: Each tile's sums: for the whole survey, and then for each polygon.
        self._sums: list[list[CellSums]] = [[] for _ in range(1 + len(self._names))]
        self._samples, self._sampled_keys = list[Floats](), list[Indices]()
        self._points = self._compared = self._significant = self._steep = 0
        self._significant_area = 0.0

    def _read_uncertainty(self, given: object) -> Uncertainty | None:
        if given is None:
            if not self._sources:
                self.notes.append(
                    "The alignment is taken as exact, so its error counts as change. Give its "
                    "report with --registration."
                )
            return None
        found = read_uncertainty(given, self.frame)
        if found.report is not None:
            self.notes += check_report(found.report, self.fixed, self.moving)
        if found.report is not None and self._sources:
            self.notes.append("The points' own sigmas were used in place of the report's.")
            return None
        if found.report is not None and not found.report.is_affine:
            self.notes.append(
                "The alignment bends, and its report has the sigma of its rigid part alone. For "
                "gp, keep the points' sigmas, or give the raster from --write-sigma."
            )
        self._sources.append(found.source)
        return found

    def add(
        self, points: Floats, found: SurfaceChange, cells: Indices, sigma: Floats | None = None
    ) -> Floats:
        """Count in some core points, with their own `sigma`. Returns the columns of DIMENSIONS."""
        responses = [along(s, found.direction) for s in (found.fixed_sigma, sigma) if s is not None]
        if self._uncertainty is not None:
            responses.append(self._uncertainty.response(points, found.direction))
        response = np.hstack(responses) if responses else np.zeros((len(points), 1))
        dimensions = found.dimensions(registration := row_norm(response))

        world, keys, area = self.frame.to_world(points), cell_keys(cells), found.area
        by_area = self._masks(world) * area, points * area[:, None], response * area[:, None]
        rows = CellSums(keys, area, found.volume, found.volume_error, found.area_error, *by_area)
        counts = np.isfinite(found.volume) & np.isfinite(found.volume_error) & (area > 0)
        regions = [np.arange(len(keys))]
        if self._outlines is not None:
            regions += self._outlines.members(world, self.frame.crs)
        for sums, members in zip(self._sums, regions, strict=True):
            if len(members := members[counts[members]]):
                sums.append(rows[members].merged())

        compared = np.flatnonzero(np.isfinite(found.distance))
        self._points += len(points)
        self._compared += len(compared)
        self._significant += int(dimensions[:, 2].sum())
        self._significant_area += float(area[counts] @ dimensions[counts, 2])
        self._steep += int(np.sum(np.abs(found.direction[compared, 2]) < STEEP))
        count = math.ceil(len(compared) * SAMPLE / self.moving.size)
        some = compared[random_subset(len(compared), count)]
        self._samples.append(np.column_stack([points[some], dimensions[some], registration[some]]))
        self._sampled_keys.append(keys[some])
        return dimensions

    def result(self, method: str, settings: dict[str, Any]) -> ChangeResult:
        announce("summing up the volumes")
        whole, *polygons = (CellSums.joined(sums).merged() if sums else None for sums in self._sums)
        if whole is None and "radius" in settings:
            raise InputError(
                f"{self.moving.name}: does not lie on the fixed data, in cylinders of radius "
                f"{settings['radius']:g}; align it first, check its CRS, or raise --radius"
            )
        if whole is None:
            raise no_overlap(self.moving.name)
        budget = SedimentBudget.of(whole, self.is_stable is not None)
        sample = np.vstack(self._samples)
        distance, level, significant, registration = sample[:, 3:].T
        stable = np.isin(np.concatenate(self._sampled_keys), whole.keys[budget.stable])
        sills, levels = budget.correlation.sills, level[np.isfinite(level)]
        self._warn(settings, budget, sum(cells is None for cells in polygons))
        return ChangeResult(
            method=method,
            fixed=self.fixed.name,
            moving=self.moving.name,
            notes=tuple(self.notes),
            units=self.frame.unit,
            settings=settings,
            points=self._points,
            compared=self._compared,
            significant=self._significant / self._compared,
            significant_area=min(self._significant_area / float(whole.area.sum()), 1.0),
            distances=summarise(distance, "vertical" if method == "difference" else "normal"),
            level_of_detection=float(np.median(levels)) if len(levels) else np.nan,
            registration=tuple(self._sources),
            registration_sigma=float(np.median(registration)),
            total=budget.volumes("all", whole),
            polygons=tuple(map(budget.volumes, self._names, polygons)),
            features=tuple(budget.features(self.frame, FEATURES)),
            correlation={
                "area": budget.correlation.ranges * float(np.median(whole.area)),
                "share": sills / max(sills.sum(), np.finfo(float).tiny),
            },
            sample=Sample(sample[:, :3], distance, level, significant, stable, self.frame),
        )

    def _warn(self, settings: dict[str, Any], budget: SedimentBudget, empty: int) -> None:
        notes = self.notes
        if (missing := 1 - self._compared / self._points) > 0.05:
            notes.append(f"{missing:.0%} of {self.moving.name} has no fixed data to compare with.")
            if "max_distance" in settings:
                notes[-1] += (
                    f" If it changed by over {settings['max_distance']:.3g}, raise --max-distance."
                )
        if self.is_stable is None and np.average(budget.stable, weights=budget.cells.area) < 0.4:
            notes.append(
                "Most of the area differs. If that is not real, align the surveys first. If it is, "
                "mark the unchanged ground with --stable, so that the noise is measured there."
            )
        if self._steep > 0.25 * self._compared and settings.get("viewpoint", 0) is None:
            notes.append(
                "Much of the surface is near vertical, where upwards does not tell a gain from a "
                "loss. Give a place in front of it with --viewpoint."
            )
        if empty:
            notes.append(f"Nothing was compared in {empty} of the polygons.")
