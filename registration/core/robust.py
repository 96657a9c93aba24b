"""Robust statistics, and the small least-squares problems that every fit ends in."""

import numpy as np

from registration.core.arrays import Floats, Indices

#: Turns a median absolute deviation into a Gaussian's standard deviation.
MAD_TO_SIGMA = 1.4826
#: A Gaussian's 95% interval reaches this many standard deviations each way.
Z95 = 1.959964
#: Tukey's biweight is 95% efficient on Gaussian noise with this cut-off.
TUKEY_CUTOFF = 4.685


def nmad(values: Floats) -> float:
    """The normalised median absolute deviation: a standard deviation that ignores outliers."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def scale_about_zero(values: Floats, weights: Floats | None = None) -> float:
    """A robust standard deviation that counts a bias as error."""
    if weights is not None and np.ptp(weights) > 0:
        return MAD_TO_SIGMA * weighted_quantile(np.abs(values), weights)
    return MAD_TO_SIGMA * float(np.median(np.abs(values)))


def weighted_quantile(values: Floats, weights: Floats, share: float = 0.5) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    low, high = (np.searchsorted(total, total[-1] * share, side) for side in ("left", "right"))
    return float(values[order[[low, min(high, len(values) - 1)]]].mean())


def tukey_weight(z: Floats, cutoff: float = TUKEY_CUTOFF) -> Floats:
    """The biweight of residuals in standard deviations (Beaton and Tukey 1974)."""
    return np.maximum(1 - (z / cutoff) ** 2, 0) ** 2


def tukey_slope(z: Floats) -> Floats:
    """The derivative of `z * tukey_weight(z)`: how much a residual resists a move."""
    u = np.minimum((z / TUKEY_CUTOFF) ** 2, 1)
    return (1 - u) * (1 - 5 * u)


def group_medians(values: Floats, groups: Indices, count: int) -> Floats:
    """The median of each of `count` groups; NaN for an empty one."""
    order = np.argsort(values)
    ordered = values[order[np.argsort(groups[order], kind="stable")]]
    sizes = np.bincount(groups, minlength=count)
    starts, last = np.cumsum(sizes) - sizes, len(values) - 1
    low, high = (ordered[np.clip(starts + k, 0, last)] for k in ((sizes - 1) // 2, sizes // 2))
    return np.where(sizes > 0, (low + high) / 2, np.nan)


def group_products(left: Floats, right: Floats, groups: Indices, count: int) -> Floats:
    """`left.T @ right` over the rows of each group: count x columns x columns."""
    order = np.argsort(groups, kind="stable")
    cuts = np.cumsum(np.bincount(groups, minlength=count))[:-1]
    pieces = zip(np.split(left[order], cuts), np.split(right[order], cuts), strict=True)
    return np.array([a.T @ b for a, b in pieces])


def solve_normal(normal: Floats, right: Floats, damping: Floats | None = None) -> Floats:
    """Solve normal equations, or a stack of them. What they leave open stays near zero."""
    if damping is not None:
        normal = normal + damping
    diagonal = np.abs(np.diagonal(normal, axis1=-2, axis2=-1))
    size = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    balanced = normal / size[..., None] / size[..., None, :] + 1e-12 * np.eye(size.shape[-1])
    return np.linalg.solve(balanced, (right / size)[..., None])[..., 0] / size


def student_factor(redundancy: float, risk: float) -> float:
    """How much wider an interval must be when its scale comes from so few observations."""
    from scipy.special import ndtri, stdtrit

    return float(stdtrit(max(redundancy, 1), 1 - risk / 2) / ndtri(1 - risk / 2))


def tukey_loss(z: Floats) -> Floats:
    """The loss whose weights are `tukey_weight`: z squared near zero, and flat past the cut-off."""
    return TUKEY_CUTOFF**2 / 3 * (1 - np.maximum(1 - (z / TUKEY_CUTOFF) ** 2, 0) ** 3)
