"""GSI's files: Rcov between a radiometer's channels, and rows of errtable for other reports."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.io import FortranFile

from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.units import convertible, size_of_unit
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.jedi_names import jedi_name

TESTED = "The layout was held against GSI's source, but no reader of GSI's has been run on it."
OF_DIAGNOSIS = "These are the deviations that Desroziers's method gave, without inflation."
OF_ARCHIVE = (
    "GSI takes no correction from outside, so these are the whole errors of plain interpolation "
    "over the archive, with their bias, and without inflation."
)
PRESSURES = np.r_[1100:50:-50, 75, 50:0:-10, 5:-1:-1].astype(float)
"""In hPa: the 33 levels of every table."""
_COLUMNS = {
    r"(air|virtual)Temperature.*": (1, "K"),
    r"wind(Eastward|Northward).*": (3, "m s-1"),
    r"stationPressure": (4, "hPa"),
}
"""Humidity's is in tenths of saturation, which no fit or diagnosis here knows."""
_UNUSED = 1e9
_GROUP = re.compile(r"(?P<variable>\S+)(?: type (?P<type>\d{3}))?(?: level (?P<level>.+) hPa)?")


def write_rcov(R: xr.DataArray, total: int | None, path: Path) -> list[str]:
    """`total` counts all the instrument's channels in satinfo, whether they are used or not."""
    R = R.sortby(list(R.dims))
    known = np.isfinite(R.values.diagonal())
    channels, covariance = R["channel"].values[known], R.values[np.ix_(known, known)]
    if channels.dtype.kind == "f" or channels.min() < 1 or channels.max() > np.iinfo("i4").max:
        raise InputError(f"GSI's channels count from 1, unlike {listing(channels)}. Use --to csv.")
    if total is not None and total < len(channels):
        raise InputError(f"--channels {total} is fewer than the {len(channels)} in the matrix.")
    with FortranFile(path, "w", header_dtype="<u4") as file:
        file.write_record(np.array([len(channels), total or channels.max(), 8], "<i4"))
        file.write_record(channels.astype("<i4"))
        file.write_record(covariance.astype("<f8"))
    guessed = (
        f"The instrument was taken to have {channels.max()} channels, the highest number here. If "
        "satinfo lists another count, give that with --channels."
    )
    return [
        f"Add a row such as `INSTRUMENT 2 0.0 1.0 sea {path.name}` to correlated_observations in "
        "anavinfo. The channels are numbered as in satinfo, where each must be switched on. Older "
        "and GMAO versions take positions instead.",
        *[guessed] * (total is None),
        "One matrix serves all places. The bias, and the correlations between places, are lost.",
        TESTED,
    ]


def errors_of_groups(groups: pd.DataFrame) -> pd.DataFrame:
    """From a diagnosis. A layer counts at its middle, and an open one at its edge."""
    parts = groups.index.to_series().str.extract(f"^{_GROUP.pattern}$")
    edges = parts["level"].fillna("").str.findall(r"\d[\d.e+]*")
    pressure = edges.map(lambda own: np.mean(list(map(float, own))) if own else np.nan)
    variance = groups.reindex(columns=["R"])["R"]
    found = parts.assign(pressure=pressure, variance=variance, units=groups["units"])
    found["variable"] = found["variable"].fillna(groups.index.to_series())
    return found.assign(variance=variance.where(variance > 0), weight=groups["count"])


def errors_of_archive(held_out: xr.Dataset, variables: Sequence[Layer]) -> pd.DataFrame:
    """From a fit of any model. Each report counts at the table's nearest pressure."""
    rows = ((held_out["observed"] - held_out["interpolated"]) ** 2).to_dataframe("square")
    rows, found = rows.reindex(columns=["variable", "level", "square"]), []
    for one in variables:
        own = rows[rows["variable"] == one.variable] if len(variables) > 1 else rows
        level = own["level"].fillna(one.level if one.level is not None else np.nan)
        pressure = level * np.nan
        if convertible(one.level_units or "1", "hPa"):
            given = level.to_numpy()[:, None] * size_of_unit(one.level_units, "hPa")
            pressure[:] = PRESSURES[np.abs(given - PRESSURES).argmin(axis=1)]
        each = own["square"].groupby(pressure.rename("pressure"), dropna=False)
        means = each.agg(variance="mean", weight="count").reset_index()
        found.append(means.assign(variable=one.variable, units=one.units, type=None))
    return pd.concat(found).set_index("variable", drop=False).rename_axis(None)


def write_errtable(errors: pd.DataFrame, origin: str, report_type: object, path: Path) -> list[str]:
    """The columns are variable, units, type, pressure, variance and weight."""
    report_type = None if report_type is None else str(report_type)
    if report_type is not None and not re.fullmatch(r"[1-4]\d\d", report_type):
        raise InputError(f"GSI's report types are numbers such as 181, unlike '{report_type}'.")
    each = [_column(*key) for key in zip(errors["variable"], errors["units"], strict=True)]
    column, size = np.array(each).T
    errors = errors.assign(column=column, variance=errors["variance"] * size**2)
    if report_type is not None:
        errors["type"] = errors["type"].fillna(report_type).where(lambda x: x == report_type)
    usable = errors[["column", "variance", "type"]].notna().all(axis=1)
    if not usable.any():
        raise InputError(
            "GSI's errtable needs the error of a temperature, a wind component or a surface "
            f"pressure, and a report type. These are: {listing(errors.index.unique())}. Give the "
            "type with --obs-type, as in 181; a diagnosis also needs an analysis."
        )
    with path.open("w", encoding="ascii", newline="\n") as file:
        for name, own in errors[usable].groupby("type"):
            table = np.c_[PRESSURES, np.full((len(PRESSURES), 5), _UNUSED)]
            for index, rows in own.groupby("column"):
                table[:, int(index)] = _profile(rows)
            file.write(f" {name} OBSERVATION TYPE\n")
            file.writelines(" " + "".join(f"{x:12.5E}" for x in row) + "\n" for row in table)
    left_out = f"There is no row for: {listing(errors.index[~usable].unique())}."
    return [
        origin,
        "Copy these columns into the same types of your own errtable. Those that were not "
        "estimated hold 1E+09, which would switch their reports off. Deviations are linear in "
        "pressure between the levels that are known, and constant beyond.",
        *[left_out] * (not usable.all()),
        "The table has one deviation for each type and level, and both wind components share it. "
        "The bias, all correlations, and the differences between places are lost.",
        TESTED,
    ]


def _column(variable: str, units: str) -> tuple[float, float]:
    """Its position, and the size of its unit there. Unstated units are taken to be GSI's."""
    for pattern, (column, target) in _COLUMNS.items():
        if re.fullmatch(pattern, jedi_name(variable) or "") and convertible(
            units or target, target
        ):
            return column, size_of_unit(units, target)
    return np.nan, np.nan


def _profile(rows: pd.DataFrame) -> np.ndarray:
    if rows["pressure"].notna().any():
        rows = rows.dropna(subset="pressure")
    weights, level = rows["weight"], rows["pressure"].fillna(0)
    variances = (rows["variance"] * weights).groupby(level).sum() / weights.groupby(level).sum()
    return np.asarray(np.interp(PRESSURES, variances.index, np.sqrt(variances)))
