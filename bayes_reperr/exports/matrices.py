"""The covariance between variables or channels, from a joint fit or from a diagnosis."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from bayes_reperr.archive.observations import Observations
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations import Diagnosis
from bayes_reperr.innovations.repair import Repair

if TYPE_CHECKING:
    from bayes_reperr.results.fit import Fit

_GROUP = r"^(?P<variable>varno \d+|\S+)(?: type (?P<type>\d+))?(?: level (?P<level>.+) hPa)?$"
_LARGEST_CONDITION = 1e4
"""JEDI's file is in single precision."""


def of_fit(fit: "Fit", rows: Observations | None = None) -> tuple[xr.DataArray, list[str]]:
    """One R_predictive for every place and level of a network like `rows`, and what it has lost."""
    R, lost = _repaired(fit._model.between_variables(rows))
    if scale := fit.operators.attrs.get("scale"):
        lost.append(f"It is of {scale}, and not of y.")
    return R, lost


def channel_numbers(variables: Iterable[str]) -> list[int]:
    """The channel numbers, if every variable is named like ch5; or else none."""
    matches = [re.fullmatch(r"(?i)ch(?:an(?:nel)?)?_?(\d+)", name) for name in variables]
    return [int(match[1]) for match in matches if match] if all(matches) else []


def by_channel(R: xr.DataArray) -> xr.DataArray:
    """R along numbered channels, if its variables are channels."""
    numbers = channel_numbers(R["variable"].values)
    if not numbers:
        return R
    return xr.DataArray(
        R.values, {"channel": numbers, "channel_": numbers}, ("channel", "channel_")
    )


def of_diagnosis(diagnosis: Diagnosis, text: str | None, dim: str | None = None) -> xr.DataArray:
    """The repaired R with this text in its name, of those along `dim` if that is given."""
    repaired = {name: matrix["R"] for name, matrix in diagnosis.matrices.items() if "R" in matrix}
    repaired = {name: R for name, R in repaired.items() if dim in (None, *R.dims)}
    if not repaired:
        raise InputError(
            "This diagnosis has no R between channels or variables. That needs an analysis, and "
            "ten or more observations that hold two of them."
        )
    names = [name for name in repaired if (text or "").lower() in name.lower()]
    if len(names) != 1 and text not in repaired:
        raise InputError(f"Choose one with --matrix: {listing(map(repr, repaired), 20)}.")
    name = text if text in repaired else names[0]
    return repaired[name].assign_attrs(diagnosis.matrices[name].attrs)


def labels_of_groups(diagnosis: Diagnosis) -> pd.DataFrame:
    """The `variable`, `type`, `level` and `units` of each group, as its name and row state them.

    The type and the level are NaN unless they are a number and a pressure in hPa. A group by
    anything else, such as a region, is all variable.
    """
    names = diagnosis.groups.index.to_series()
    labels = names.str.extract(_GROUP)
    return labels.assign(variable=labels["variable"].fillna(names), units=diagnosis.groups["units"])


def _repaired(R: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    lost = [
        "The matrix keeps the mean correlations between variables at one station and level. Those "
        "between stations, levels and times are lost, and so is the bias."
    ]
    if R.isnull().any():
        lost.append("Variables that share no station and level are written as uncorrelated.")
    repaired, measures = Repair("minimum-eigenvalue", _LARGEST_CONDITION)(R.fillna(0).values)
    if float(measures["condition_number"]) > _LARGEST_CONDITION:
        lost.append(f"The matrix's condition number was lowered to {_LARGEST_CONDITION:g}.")
    return R.copy(data=repaired), lost
