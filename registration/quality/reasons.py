"""Why a result is rejected: a stable code for each ground, its sentence, and the remedy."""

from __future__ import annotations

from dataclasses import dataclass

from registration.runtime.remedies import remedy

_ROUGH_POSE = "Check that both show the same place, and give a rough pose with --init."
#: For each code: how its sentence begins, and what to do. docs/verdict.md lists them too.
CODES = {
    "no-overlap": (
        "The data do not overlap.",
        "Check that both have the right CRS, or give a rough pose with --init.",
    ),
    "blunder": ("The surveys differ as given.", ""),
    "no-pose": (
        "No pose was found in which the surveys fit.",
        "They may not overlap enough; if they do, pick three point pairs for --init.",
    ),
    "mismatch": ("The fit is no better than a wrong one would be:", _ROUGH_POSE),
    "free-space": ("The scans do not align:", _ROUGH_POSE),
    "brightness": (
        "The scans do not align:",
        f"{_ROUGH_POSE} If the surface's brightness has really changed, use --brightness none.",
    ),
    "ambiguous": (
        "The pose is ambiguous:",
        "The report lists them; give the right one with --init and --method icp.",
    ),
    "unconstrained": ("", "Include ground with more relief."),
    "two-bodies": (
        "Two parts of the ground ask for different alignments, and nothing says which part moved.",
        "Mark the change with --unstable, or the firm ground with --stable.",
    ),
    "deformed": (
        "The ground has flowed or a survey is bent, and no one pose fits much of it.",
        "Mark the firm ground with --stable, or take out a bend with --method auto+gp.",
    ),
    "control-mismatch": (
        "The control points do not follow the survey.",
        "Check their CRS, their names and the column that was read as height.",
    ),
    "too-few-points": (
        "There are too few control points for a blunder among them to show.",
        "Add more, fit less with --dof, or take the result on trust with --force.",
    ),
    "over-limit": ("", ""),
    "max-shift": ("", "Check the inputs' CRSs and height datums, or raise --max-shift."),
    "no-brightness": ("", "To align by shape alone, use --method ransam."),
    "not-height-surface": (
        "",
        "Turn it so that z faces away from the surface, or use --method icp or --method blockwise.",
    ),
    "extrapolated": ("", "Crop the moving data to that ground, or lower --order."),
    "flattened": (
        "The bias would take away over half of the relief, so it is not an error of elevation.",
        "Check the units of height, and that both surveys are of bare ground.",
    ),
    "no-solution": ("", "Try another --algorithm."),
    "folded": ("The deformation comes near to folding.", "Raise --stiffness or --bend-width."),
    "method": ("", ""),
    "not-placed": ("", ""),
    "separate-group": ("", "Add a scan that overlaps both groups."),
}


@dataclass(frozen=True)
class Reason:
    """A ground of rejection. `str` gives it with the options spelt as the caller types them."""

    code: str
    finding: str
    advice: str

    @classmethod
    def of(cls, code: str, detail: str = "", advice: str | None = None) -> Reason:
        opening, usual = CODES[code]
        return cls(code, f"{opening} {detail}".strip(), usual if advice is None else advice)

    def __str__(self) -> str:
        return f"{self.finding} {remedy(self.advice)}".strip()
