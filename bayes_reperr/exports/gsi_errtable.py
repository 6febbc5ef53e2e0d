"""Rows of GSI's errtable: the errors of conventional observations, by report type and pressure."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.units import convertible, size_of_unit
from bayes_reperr.errors import DataWarning, InputError, listing
from bayes_reperr.exports.matrices import labels_of_groups
from bayes_reperr.exports.translation import implied_units, jedi_name
from bayes_reperr.innovations import Diagnosis

TESTED = "The layout was held against GSI's source, but no reader of GSI's has been run on it."
OF_DIAGNOSIS = "These are the deviations that Desroziers's method gave, without inflation."
OF_ARCHIVE = (
    "GSI takes no correction from outside, so these are the whole errors of plain interpolation "
    "over the archive, with their bias, and without inflation."
)
PRESSURES = np.r_[1100:50:-50, 75, 50:0:-10, 5:-1:-1].astype(float)
"""In hPa: the 33 levels of every table."""
_REPORT_TYPES = [str(number) for number in range(100, 301)]
"""GSI's table has room for no higher one."""
_UNUSED = 1e9


class Column(NamedTuple):
    """A row in GSI's table of quantities."""

    title: str
    jedi_names: str
    """A pattern."""
    position: int
    units: str
    floor: float
    """GSI raises any smaller deviation to this."""
    needs_units: bool = False
    """Whether systems differ in the size of its unit, so that it cannot be assumed."""


_COLUMNS = (
    Column("temperature", r"(air|virtual)Temperature.*", 1, "K", 0.5),
    Column("wind", r"wind(Eastward|Northward).*", 3, "m s-1", 1.0),
    Column("surface pressure", r"(station|surface)Pressure", 4, "hPa", 0.3, needs_units=True),
)
"""Humidity's is in tenths of saturation, which no fit or diagnosis here knows."""


def errors_of_diagnosis(diagnosis: Diagnosis) -> pd.DataFrame:
    """Each group's error variance. A layer counts at its middle, and an open one at its edge."""
    labels = labels_of_groups(diagnosis)
    edges = labels["level"].fillna("").str.findall(r"\d[\d.e+]*")
    variance = diagnosis.groups.reindex(columns=["R"])["R"]
    return labels.assign(
        type=labels["type"].mask(labels["variable"].str.startswith("varno")),  # ODB's own codes.
        pressure=edges.map(lambda numbers: pd.Series(numbers, dtype=float).mean()),
        variance=variance.where(variance > 0),
        weight=diagnosis.groups["count"],
    )


def errors_of_archive(held_out: xr.Dataset, variables: Sequence[Layer]) -> pd.DataFrame:
    """The mean squared error of plain interpolation, by variable and nearest table pressure."""
    rows = ((held_out["observed"] - held_out["interpolated"]) ** 2).to_dataframe("square")
    rows = rows.reindex(columns=["variable", "level", "square"])
    tables = []
    for layer in variables:
        layer_rows = rows[rows["variable"] == layer.variable] if len(variables) > 1 else rows
        level = layer_rows["level"].fillna(layer.level if layer.level is not None else np.nan)
        pressure = level * np.nan
        if convertible(layer.level_units or "1", "hPa"):
            in_hpa = level.to_numpy()[:, None] * size_of_unit(layer.level_units, "hPa")
            pressure[:] = PRESSURES[np.abs(in_hpa - PRESSURES).argmin(axis=1)]
        by_pressure = layer_rows["square"].groupby(pressure.rename("pressure"), dropna=False)
        means = by_pressure.agg(variance="mean", weight="count").reset_index()
        tables.append(means.assign(variable=layer.variable, units=layer.units, type=None))
    return pd.concat(tables).set_index("variable", drop=False).rename_axis(None)


def write(errors: pd.DataFrame, origin: str, report_type: object, path: Path) -> list[str]:
    """The columns are variable, units, type, pressure, variance and weight."""
    if report_type is not None:
        if str(report_type) not in _REPORT_TYPES:
            raise InputError(
                f"GSI's report types are numbers such as 181, from 100 to 300, unlike "
                f"'{report_type}'."
            )
        types = errors["type"].fillna(str(report_type))
        errors = errors.assign(type=types.where(types == str(report_type)))
    errors = _in_columns(errors)
    usable = errors["column"].notna() & errors["variance"].notna()
    usable &= errors["type"].isin(_REPORT_TYPES)
    if not usable.any():
        raise InputError(
            "GSI's errtable needs the error of a temperature, a wind component or a surface "
            f"pressure, and a report type. These are: {listing(errors.index.unique())}. Give the "
            "type with --obs-type, as in 181; a diagnosis also needs an analysis."
        )

    tables = {name: _table(rows) for name, rows in errors[usable].groupby("type")}
    with path.open("w", encoding="ascii", newline="\n") as file:
        for name, table in tables.items():
            file.write(f" {name} OBSERVATION TYPE\n")
            file.writelines(" " + "".join(f"{x:12.5E}" for x in row) + "\n" for row in table)
    _warn_of_floors(tables)

    statements = [
        origin,
        f"The rows rest on: {listing(errors.index[usable].unique())}.",
        "Copy these columns into the same types of your own errtable. Those that were not "
        "estimated hold 1E+09, which would switch their observations off. Deviations are linear in "
        "pressure between the levels that are known, and constant beyond.",
    ]
    if not usable.all():
        statements.append(f"There is no row for: {listing(errors.index[~usable].unique())}.")
    return [
        *statements,
        "The table has one deviation for each type and level, and both wind components share it. "
        "The bias, all correlations, and the differences between places are lost.",
        TESTED,
    ]


def _in_columns(errors: pd.DataFrame) -> pd.DataFrame:
    """With each row's `column` in the table, or NaN, and its variance in that column's units."""
    positions, sizes = np.full((2, len(errors)), np.nan)
    for (variable, stated), rows in errors.groupby(["variable", "units"]).indices.items():
        name = jedi_name(variable) or ""
        units = stated or implied_units(variable)
        column = next((entry for entry in _COLUMNS if re.fullmatch(entry.jedi_names, name)), None)
        if column is None or not convertible(units or column.units, column.units):
            continue
        if column.needs_units and not units:
            raise InputError(
                f"GSI takes the error of {variable} in {column.units}, and nothing says what its "
                "units are here. State them in the input, and fit or diagnose it again."
            )
        positions[rows] = column.position
        sizes[rows] = size_of_unit(units, column.units)
    return errors.assign(column=positions, variance=errors["variance"] * sizes**2)


def _table(errors: pd.DataFrame) -> np.ndarray:
    """The pressures and five columns of deviations, for one report type."""
    table = np.c_[PRESSURES, np.full((len(PRESSURES), 5), _UNUSED)]
    for position, rows in errors.groupby("column"):
        table[:, int(position)] = _profile(rows)
    return table


def _warn_of_floors(tables: dict[str, np.ndarray]) -> None:
    for column in _COLUMNS:
        least = {name: table[:, column.position].min() for name, table in tables.items()}
        if too_small := [name for name, sd in least.items() if sd < column.floor]:
            warnings.warn(
                f"The deviation of {column.title} falls to {min(least.values()):.3g} "
                f"{column.units}, for type {listing(too_small)}. GSI will raise it to its least, "
                f"{column.floor:g} {column.units}.",
                DataWarning,
                stacklevel=4,
            )


def _profile(rows: pd.DataFrame) -> np.ndarray:
    if rows["pressure"].notna().any():
        rows = rows.dropna(subset="pressure")
    weights = rows["weight"]
    level = rows["pressure"].fillna(0)
    variances = (rows["variance"] * weights).groupby(level).sum() / weights.groupby(level).sum()
    return np.asarray(np.interp(PRESSURES, variances.index, np.sqrt(variances)))
