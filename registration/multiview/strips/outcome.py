"""From a flight to its result: measure the pairs, adjust, judge, and tie to control."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from registration.core.control import ControlPoints
from registration.core.errors import InputError
from registration.geometry.components import component_labels
from registration.geometry.sampling import sample
from registration.io.chunked.clouds import joined_tiles
from registration.io.chunked.nearby import points_near
from registration.io.trajectory import read_trajectory
from registration.methods.auto import Auto
from registration.multiview.strips.flight import Flight
from registration.multiview.strips.motions import fit_motions, measured_strips
from registration.multiview.strips.mounting import fit_mounting
from registration.multiview.strips.options import StripsOptions
from registration.multiview.strips.pairs import Offset, StripPair, overlapping_pairs
from registration.multiview.strips.result import PairResult, StripsResult
from registration.preparation.coordinates import frame_notes
from registration.preparation.ground_surface import NEAR_ALL, NEAR_EACH
from registration.quality.reasons import Reason
from registration.runtime.progress import announce
from registration.runtime.remedies import remedy
from registration.runtime.workers import Kept, run_tasks
from registration.transforms.base import Transform
from registration.transforms.boresight import SENSOR_ATTITUDE, SENSOR_POSITION, Boresight
from registration.transforms.strip_correction import FILE, TIME


def strips_result(flight: Flight, options: StripsOptions, model: str | None) -> StripsResult:
    """The flight, adjusted by a model; or only measured, with none."""
    start, notes = _prepared(flight, options, model)
    if not (pairs := overlapping_pairs(flight)):
        raise InputError(f"{flight.tiles.name}: its strips, by {flight.keys.by}, do not overlap")
    frame, strips = flight.frame, measured_strips(flight, pairs)
    notes += [f"Strip {one.name} overlaps no other." for one in strips if not one.pairs]
    groups = component_labels(len(strips), *np.transpose([one.ends for one in pairs]))
    if (count := int(np.sum(np.bincount(groups) > 1))) > 1:
        notes.append(f"The strips form {count} blocks, which do not overlap each other.")
    result = StripsResult(
        split_by=flight.keys.by,
        strips=tuple(strips),
        pairs=tuple(PairResult(one.ends, one.before.heights, one.before.reported) for one in pairs),
        crs=None if frame.crs is None else frame.crs.to_string(),
        units=frame.unit,
        notes=(*flight.tiles.notes, *frame_notes(frame), *notes),
    )
    if model is None:
        return result
    adjusted = _adjusted(result, flight, pairs, model, start)
    # A pair that the verdict doubts must not pull on the others.
    kept = [one for one, own in zip(pairs, adjusted.pairs, strict=True) if own.kept]
    if 0 < len(kept) < len(pairs):
        adjusted = _adjusted(result, flight, pairs, model, start, kept)
    return _judged(adjusted, pairs)


def _prepared(
    flight: Flight, options: StripsOptions, model: str | None
) -> tuple[Boresight | None, list[str]]:
    """Refuse a model that the data cannot serve. For `boresight`, find the sensor's poses."""
    name, has_times = flight.tiles.name, flight.has(TIME)
    if not has_times and (model == "drift" or (model == "boresight" and options.trajectory)):
        raise InputError(f"{name}: has no GPS times, which the model {model} needs")
    if model != "boresight":
        return None, []
    start = Boresight(flight.frame, np.zeros(3))
    if options.trajectory is None:
        if not flight.has(*SENSOR_POSITION, *SENSOR_ATTITUDE):
            raise InputError(
                remedy(
                    f"{name}: its points carry no sensor's pose, so boresight needs --trajectory"
                )
            )
        return start, []
    every = [one.attributes[TIME] for one in flight.excerpts if len(one)]
    times = np.concatenate([*(sample(own, 5000) for own in every), flight.seconds])
    trajectory, notes = read_trajectory(options.trajectory, flight.tiles.crs, times)
    start = replace(start, trajectory=trajectory)
    for excerpt in flight.excerpts:  # A gap is better found now than while writing.
        start.sensor_poses(
            replace(excerpt.subset(sample(np.arange(len(excerpt)), 5000)), name=name)
        )
    return start, notes


def _adjusted(
    measured: StripsResult,
    flight: Flight,
    pairs: Sequence[StripPair],
    model: str,
    start: Boresight | None,
    kept: Sequence[StripPair] | None = None,
) -> StripsResult:
    if start is None:
        motions = fit_motions(flight, kept or pairs, model)
        strips = [
            replace(one, pairs=own.pairs)
            for one, own in zip(motions.strips(), measured.strips, strict=True)
        ]
        result = replace(measured, model=motions.model, strips=tuple(strips), scores=motions.scores)
        found = motions.adjustment
    else:
        mounting = fit_mounting(flight, kept or pairs, start)
        notes = (*measured.notes, *mounting.notes())
        result = replace(measured, model=model, boresight=mounting.angles(), notes=notes)
        found = mounting.adjustment
    transform = found.unknowns.transform(found.values)
    announce("judging the result")
    verdicts = run_tasks(partial(_verdict, Kept(transform)), pairs)
    after = [
        replace(
            own,
            after=left.heights if left else None,
            shift_after=left.reported if left else None,
            kept=not reason,
            reason=reason,
        )
        for own, (left, reason) in zip(measured.pairs, verdicts, strict=True)
    ]
    return replace(result, transform=transform, pairs=tuple(after))


def _verdict(transform: Kept[Transform], pair: StripPair) -> tuple[Offset | None, str | None]:
    return pair.verdict_after(transform.value)


def _judged(result: StripsResult, pairs: Sequence[StripPair]) -> StripsResult:
    """The result with a reason for each strip that no pair bears out, and notes on the rest."""
    reasons, notes = [], list(result.notes)
    for number, strip in enumerate(result.strips):
        own = [one for one in result.pairs if number in one.strips]
        if own and not any(one.kept for one in own):
            reasons.append(
                Reason.of("not-placed", f"Strip {strip.name} fits no other. {own[0].reason}")
            )
    if dropped := sum(not one.kept for one in result.pairs):
        notes.append(f"{dropped} of {len(pairs)} pairs were doubted by the verdict.")
    if weak := sum(len(one.before.weak) > 0 for one in pairs):
        notes.append(
            f"In {weak} of {len(pairs)} pairs the relief does not show the whole offset in plan. "
            "What no pair shows was held as given, and is not in the ±."
        )
    paired = {end for one in result.pairs if one.kept for end in one.strips}
    if held := [one.name for k, one in enumerate(result.strips) if one.held and k in paired]:
        which = "The strips" if len(held) == len(paired) else f"Strips {', '.join(held)}"
        notes.append(f"{which} already agree as well as the matches can tell, and were left alone.")
    return replace(
        result,
        reasons=tuple(map(str, reasons)),
        codes=tuple(one.code for one in reasons),
        notes=tuple(notes),
    )


def tied(
    result: StripsResult, flight: Flight, control: ControlPoints, options: StripsOptions
) -> StripsResult:
    """The result with the whole adjusted block moved onto control, which is in its CRS."""
    assert result.transform is not None
    places = control.xyz[np.isfinite(control.xyz).all(axis=1)]
    most = int(np.clip(NEAR_EACH * len(places), *NEAR_ALL) / np.sqrt(len(flight.tiles.sources)))
    near = [points_near(source, places, most) for source in flight.tiles.sources]
    if flight.keys.by == FILE:
        near = [replace(one, name=name) for one, name in zip(near, flight.keys.names, strict=True)]
    # With none near, the excerpts let the fit say how the control misses.
    clouds = list(filter(len, near)) or list(filter(len, flight.excerpts))
    name, moved = flight.tiles.name, [result.transform.apply(one) for one in clouds]
    block = replace(joined_tiles(moved, name, flight.tiles.crs), name=name)
    fit = Auto(keep_flagged=options.keep_flagged).fit(control, block)
    return replace(
        result,
        transform=result.transform.then(fit.transform),
        control=fit.control,
        control_shift=fit.shift,
        reasons=(*result.reasons, *fit.reasons),
        codes=(*result.codes, *fit.codes),
        notes=tuple(dict.fromkeys([*result.notes, *fit.notes])),
    )
