"""Find things in pictures."""

import numpy as np
from matplotlib.colors import to_rgb


def painted(image, colour):
    """Which pixels have this colour, in any shade."""
    colour, rgb = np.array(to_rgb(colour), np.float32), image[..., :3].astype(np.float32)
    along = rgb @ colour / np.linalg.norm(colour)
    return (along > 0.35) & (along**2 > 0.995 * np.einsum("...k,...k", rgb, rgb))


def middle(pixels):
    """The column and the row."""
    return np.argwhere(pixels).mean(axis=0)[::-1]
