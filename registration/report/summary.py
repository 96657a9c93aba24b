"""A result in a few lines of text."""

import math

from registration.core.arrays import Floats
from registration.core.result import Residuals, Result

_SYMBOLS = {"metre": "m", "foot": "ft", "US survey foot": "US ft", "unit": ""}


def summary(result: Result) -> list[str]:
    """The verdict comes first."""
    unit = _SYMBOLS.get(result.units, result.units)
    verdict = "Accepted" if result.accepted else "Rejected"
    lines = [f"{verdict}: {result.method}, {result.overlap:.0%} overlap"]
    lines += [f"  {reason}" for reason in result.reasons]
    if result.after.count:
        lines.append(f"  shift     {_vector(result.shift, result.sigma.shift)}  {unit}")
        if result.sigma.rotation.any() or abs(result.rotation).max() > 1e-9:
            lines.append(f"  rotation  {_vector(result.rotation, result.sigma.rotation)}  deg")
        if result.sigma.scale or not math.isclose(result.scale, 1):
            lines.append(f"  scale     {_with_sigma(result.scale, result.sigma.scale, '')}")
        lines.append(f"  before    {_residuals(result.before)}  {unit}")
        lines.append(f"  after     {_residuals(result.after)}  {unit}")
    return [line.rstrip() for line in (*lines, *(f"Note: {note}" for note in result.notes))]


def _vector(values: Floats, sigmas: Floats) -> str:
    return "   ".join(
        f"{axis} {_with_sigma(value, sigma)}"
        for axis, value, sigma in zip("xyz", values, sigmas, strict=True)
    )


def _with_sigma(value: float, sigma: float, sign: str = "+") -> str:
    """To the second digit of the sigma."""
    if not math.isfinite(sigma):
        return f"{value:{sign}.4g} (not fixed)"
    if sigma < 1e-9:
        return f"{round(value, 9) + 0.0:{sign}.9g}"
    decimals = max(0, 1 - math.floor(math.log10(sigma)))
    return f"{value:{sign}.{decimals}f} ± {sigma:.{decimals}f}"


def _residuals(residuals: Residuals) -> str:
    return f"median {residuals.median:#.3g}   NMAD {residuals.nmad:#.3g}   95% {residuals.p95:#.3g}"
