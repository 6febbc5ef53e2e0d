"""Numbers that stand for a missing value."""

import re

import numpy as np

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import listing

_CODES = r"-?99+(\.9+)?|-?8888+|-?3276[678]|-?[\d.]+e\+[2-9]\d"


def without_codes(observed: np.ndarray, far: np.ndarray, notes: Notes) -> np.ndarray:
    """Blank values such as -999 or 999.9, but only those that lie `far` from the forecast."""
    codes = [x for x in np.unique(observed[far]) if re.fullmatch(_CODES, f"{x:.8g}")]
    coded = far & np.isin(observed, codes)
    notes.add(coded.sum(), "reports", f"taken as missing: {listing(codes)}")
    return np.where(coded, np.nan, observed)
