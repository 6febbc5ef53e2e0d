"""Quantities that rest at zero, as rain does."""

import numpy as np

ROUNDING = 1e-2
"""Negative values within this share of the mean positive observation count as rounding."""
_FEWEST_ZEROS = 0.02


def has_zeros(observed: np.ndarray) -> bool:
    """Whether zero is the least value, and so common that it needs a probability of its own."""
    positive = observed[observed > 0]
    if not positive.size or np.nanmin(observed) < -ROUNDING * positive.mean():
        return False
    return bool((observed <= 0).sum() > _FEWEST_ZEROS * np.isfinite(observed).sum())
