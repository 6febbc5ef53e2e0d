"""Take folding, bias and outliers out of a group's innovations, before they are paired."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from pandas.api.typing import DataFrameGroupBy

from bayes_reperr.archive.notes import Notes

BIASES = ("auto", "site", "mean", "none")
_FEWEST_AT_A_SITE = 5


class Screened(NamedTuple):
    rows: pd.DataFrame
    """With `innovation` and `residual` cleaned, and `bias_square`: what each square lost."""
    bias: str
    """What was removed, in words."""


def screened(rows: pd.DataFrame, name: str, bias: str, outliers: float, notes: Notes) -> Screened:
    """`outliers` is in robust standard deviations, and zero keeps them all."""
    what = f"observations of {name}"
    aimed = rows["azimuth"].notna() & rows["channel"].isna()
    if 2 * aimed.sum() > len(rows):
        notes.add(aimed.sum(), what, "taken as radial winds; if they are not, rename 'azimuth'")
        notes.add((~aimed).sum(), what, "without an azimuth, so not paired")
        rows = rows[aimed]
    else:
        rows = rows.assign(azimuth=np.nan)
    folds = folds_of(rows)
    notes.add((folds != 0).sum(), what, "folded, and unfolded for the covariances by distance")
    shift = (2 * rows["nyquist"] * folds).fillna(0)
    rows = rows.assign(innovation=rows["innovation"] - shift, residual=rows["residual"] - shift)

    observations = _alike(rows, "site")["innovation"].transform("size")
    observations = observations.where(rows["site"] != "", 0)
    if bias == "auto":
        repeated = observations.median() >= 2 * _FEWEST_AT_A_SITE and rows["cycle"].nunique() >= 10
        bias = "site" if repeated else "mean"
    if bias == "site":
        few = observations < _FEWEST_AT_A_SITE
        notes.add(few.sum(), what, "from sites with too few to show a bias, so not paired")
        rows = rows[~few]
    if outliers and len(rows):
        sizes = _unbiased(rows, "innovation", bias)
        sd = scipy.stats.median_abs_deviation(sizes, scale="normal") or sizes.std()
        far = (sizes - sizes.median()).abs() > outliers * sd
        notes.add(far.sum(), what, f"over {outliers:g} robust deviations out, so not paired")
        rows = rows[~far]
    clean = {column: _unbiased(rows, column, bias) for column in ("innovation", "residual")}
    lost = rows["innovation"] ** 2 - clean["innovation"] ** 2
    words = {"site": "each site's mean", "mean": "the mean", "none": "nothing"}[bias]
    wind = " and a uniform wind" if is_radial(rows) and bias != "none" else ""
    return Screened(rows.assign(**clean, bias_square=lost), words + wind)


def folds_of(rows: pd.DataFrame) -> pd.Series:
    """Each row's number of folds, exact while its unfolded error is under the Nyquist velocity."""
    return (rows["innovation"] / (2 * rows["nyquist"])).round().fillna(0)


def is_radial(rows: pd.DataFrame) -> bool:
    return bool(len(rows) and rows["azimuth"].notna().all())


def _alike(rows: pd.DataFrame, key: str) -> DataFrameGroupBy:
    """Rows that share one bias."""
    return rows.groupby([key, "layer", "channel"], observed=True, dropna=False)


def _unbiased(rows: pd.DataFrame, column: str, bias: str) -> pd.Series:
    """A column less its bias, scaled up for the degree of freedom that each mean takes."""
    values = rows[column]
    if bias == "none" or values.isna().all():
        return values
    keys = _alike(rows, "site" if bias == "site" else "type").ngroup()

    def centred(series: pd.Series) -> pd.Series:
        return series - series.groupby(keys, observed=True).transform("mean")

    values, counts = centred(values), values.groupby(keys, observed=True).transform("size")
    if is_radial(rows):
        angle = np.radians(rows["azimuth"])
        level = np.cos(np.radians(rows["tilt"].fillna(0)))
        wind = np.column_stack([centred(level * part(angle)) for part in (np.sin, np.cos)])
        values -= wind @ np.linalg.lstsq(wind, values)[0]
    return values * np.sqrt(counts / (counts - 1).clip(1))
