"""The numbers of a diagnosis."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bayes_reperr.archive.notes import Note


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """Beside each estimate NAME, NAME_lower and NAME_upper bound its 90% interval."""

    groups: pd.DataFrame
    """A row for each group, with NaN for what its observations cannot give."""
    by_distance: dict[str, xr.Dataset]
    """For a group: its binned covariances, and their extrapolation to zero distance."""
    matrices: dict[str, xr.Dataset]
    """Covariances between channels or variables: `R_raw`, and `R` after repair."""
    posteriors: dict[str, xr.DataTree]
    """For a group: the draws of its split, in ArviZ's layout."""
    inputs: list[str]
    settings: dict[str, Any]
    dropped: list[Note]
