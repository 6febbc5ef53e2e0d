"""Numbers that stand for a missing value, though nothing declares them.

No number is a code by its digits alone: 999 may be a pressure, or a height. It must also lie far
from what the other values lead one to expect.
"""

import numpy as np

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import listing

_NINES = [
    float("9" * whole + "." + "9" * decimals) for whole in range(2, 10) for decimals in range(4)
]
_OTHERS = [888, 8888, 88888, 888888, 32766, 32767, 32768, 65535, 2**31, 9.99e8, 9.999e8, 1e10, 1e15]
_CODES = np.array([*_NINES, *_OTHERS])
LARGEST_VALUE = 1e19


def is_code(values: np.ndarray, resolution: float = 0.0) -> np.ndarray:
    """Whether each value looks like a code, of either sign, once stored to this resolution."""
    sizes = np.abs(values)
    near = np.abs(sizes[..., None] - _CODES) <= np.maximum(1e-6 * _CODES, resolution)
    return near.any(axis=-1) | (sizes >= LARGEST_VALUE)


def without_codes(observed: np.ndarray, far: np.ndarray, notes: Notes) -> np.ndarray:
    """Blank values such as -999 or 999.9, but only those that lie `far` from the forecast."""
    suspects = np.unique(observed[far])
    codes = suspects[is_code(suspects)]
    coded = far & np.isin(observed, codes)
    notes.add(coded.sum(), "observations", f"taken as missing: {spelled(codes)}")
    return np.where(coded, np.nan, observed)


def isolated_codes(values: np.ndarray, suspect: np.ndarray) -> np.ndarray:
    """Those `suspect` values that lie beyond the others by over half of the others' range."""
    others = values[~suspect & np.isfinite(values)]
    if not others.size:
        return suspect
    low = others.min()
    high = others.max()
    gap = np.maximum(low - values, values - high)
    return suspect & (gap > (high - low) / 2) & (gap > np.abs(values) / 20)


def spelled(codes: np.ndarray) -> str:
    return listing(dict.fromkeys(f"{code:.6g}" for code in np.unique(codes)))
