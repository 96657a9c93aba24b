"""A misalignment that the method was not free to remove."""

from registration.core.motion import DOF, motion_jacobian
from registration.core.robust import scale_about_zero, solve_normal
from registration.geometry.matching import Matches

#: A further move is worth a note when it would leave this share of the residuals, or less.
WORTH_A_NOTE = 0.7
_REMEDIES = {
    "translation": "A shift in plan is left, and biases this fit on slopes. Run nuth-kaab first.",
    "rigid": "A rotation or a tilt is left, which this fit could not remove. Fit with icp too.",
}


def leftover_note(matches: Matches, free: tuple[int, ...]) -> str | None:
    """Names the simplest further move that would clearly cut the residuals."""
    # Residuals far below the surfaces' own roughness are not worth a further step.
    z = matches.residual / matches.noise
    if (scale := scale_about_zero(z)) < 0.3:
        return None
    arms = matches.position - matches.position.mean(axis=0)
    for dof, remedy in _REMEDIES.items():
        if set(DOF[dof]) <= set(free):
            continue
        design = motion_jacobian(arms, matches.normal, DOF[dof]) / matches.noise[:, None]
        left = z
        for _ in range(4):
            weighted = design.T / (1 + (left / scale) ** 2)
            left = z - design @ solve_normal(weighted @ design, weighted @ z)
        if scale_about_zero(left) < WORTH_A_NOTE * scale:
            return remedy
    return None
