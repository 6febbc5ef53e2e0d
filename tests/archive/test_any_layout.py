"""One archive, saved in many layouts at once, must give the same pairs."""

import bz2
import csv
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from weather import (
    COARSE,
    DATES,
    FINE,
    REPORTS,
    SITES,
    assert_fields,
    assert_reports,
    check_fields,
    check_observations,
)

SCALES = {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67), "0.1 degC": (10, -2731.5)}
"""From kelvins."""


def one_of(*choices):
    return st.sampled_from(choices)


def with_times(draw, data):
    way, lead = draw(one_of("dates", "counted", "text", "digits", "lead")), draw(st.integers(1, 90))
    if way == "counted":
        unit = draw(one_of("seconds", "minutes", "hours", "days"))
        count = (DATES - pd.Timestamp("1979-01-01")) / pd.Timedelta(1, unit)
        return data.assign_coords(time=("time", count, {"units": f"{unit} since 1979-01-01"}))
    if way == "text":
        text = np.array(DATES.strftime("%Y-%m-%d_%H:%M:%S"), "S")
        return data.drop_vars("time").assign(Times=("time", text))
    if way == "digits":
        return data.assign_coords(time=DATES.strftime("%Y%m%d%H").astype(int))
    if way == "lead":
        starts = DATES - pd.Timedelta(hours=lead)
        return data.assign_coords(time=starts, forecast_period=((), lead, {"units": "hours"}))
    return data


@st.composite
def field_files(draw, field, shapes):
    """The parts of a field, each with its format."""
    units = draw(one_of(*SCALES)) if field is FINE else "K"
    data = (field * SCALES[units][0] + SCALES[units][1]).assign_attrs(units=units).to_dataset()
    data = with_times(draw, data)
    if draw(st.booleans()):
        data = data.assign_coords(lon=data["lon"] % 360)
    data = data.isel({dim: slice(None, None, draw(one_of(1, -1))) for dim in field.dims})
    convert, units = draw(one_of((np.array, "degrees"), (np.radians, "radians")))
    names = draw(one_of(("lat", "lon"), ("latitude", "longitude"), ("nav_lat", "nav_lon")))
    shape, places = draw(one_of(*shapes)), [data["lat"], data["lon"]]
    places = [p.variable for p in (places if shape == "axes" else xr.broadcast(*places))]
    data = data.drop_vars(["lat", "lon"]).assign_coords(
        {
            f"{name}_": (p.dims, convert(p.values), {"units": units})
            for name, p in zip(names, places, strict=True)
        }
    )
    data = data.rename(lat="j", lon="i").rename({f"{name}_": name for name in names})
    if shape == "mesh":
        data = data.stack(cell=["j", "i"], create_index=False)
    if draw(st.booleans()):
        data["t2"] = data["t2"].expand_dims(height=[2.0])
    data["t2"] = data["t2"].transpose(*draw(st.permutations(data["t2"].dims)))
    cut, overlap = draw(st.integers(3, 64)), draw(st.integers(0, 3))
    parts = [data.isel(time=slice(cut)), data.isel(time=slice(cut - overlap, None))]
    kinds = one_of("NETCDF4", "NETCDF3_64BIT")
    return [(part, draw(kinds)) for part in draw(st.permutations(parts)) if part.sizes["time"]]


@given(field_files(FINE, ["axes", "curved", "mesh"]), field_files(COARSE, ["axes"]))
def test_fields(truth, forecast):
    with tempfile.TemporaryDirectory() as folder:
        for role, parts in {"truth": truth, "forecast": forecast}.items():
            for i, (part, kind) in enumerate(parts):
                part.to_netcdf(Path(folder, f"{role}{i}"), format=kind)
        assert_fields(check_fields(Path(folder, "truth*"), Path(folder, "forecast*")))


@st.composite
def tables(draw):
    """The reports, any list of sites, and the rows that are marked as missing."""
    table, units = REPORTS.copy(), draw(one_of(*SCALES))
    table["value"] = ((table["value"] + 273.15) * SCALES[units][0] + SCALES[units][1]).round(4)
    missing = draw(st.lists(st.integers(0, 63), max_size=4, unique=True))
    missing = [5 * date + date % 5 for date in missing]
    if draw(st.booleans()):
        table["qc"] = 1 * table.index.isin(missing)
    else:
        table.loc[missing, "value"] = draw(one_of(np.nan, -9999, -999.9))
    time = table.pop("time") + pd.Timedelta(minutes=draw(st.integers(-10, 10)))
    patterns = draw(
        one_of(
            {"time": "%Y-%m-%dT%H:%M:%SZ"},
            {"Valid Time": "%d.%m.%Y %H:%M"},
            {"DATE": "%m/%d/%Y %I:%M %p"},
            {"timestamp": "%Y%m%d%H%M"},
            {"Date": "%d %b %Y", "Time": "%H:%M"},
            {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
        )
    )
    table = table.assign(**{name: time.dt.strftime(form) for name, form in patterns.items()})
    value = draw(one_of("value", "Observation", "t2", "air temperature"))
    if draw(st.booleans()):
        table["units"] = units
    else:
        value += f" ({units})"
    listed = SITES if draw(st.booleans()) else None
    table = table if listed is None else table.drop(columns=["lat", "lon"])
    table = pd.concat([table, table[: draw(st.integers(0, 9))]])
    table = table.sample(frac=1, random_state=draw(st.integers(0, 9)))
    names = {"value": value, "site": draw(one_of("site", "Station ID")), "lon": "Longitude"}
    return table[draw(st.permutations(list(table)))].rename(columns=names), listed, missing


@st.composite
def savers(draw):
    if kind := draw(one_of("", "", "", "", "to_excel", "to_parquet")):
        return lambda table, path: getattr(table, kind)(path, index=False)
    separator, decimal = draw(one_of((",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")))
    options = {
        "sep": separator,
        "decimal": decimal,
        "na_rep": draw(one_of("", "NA", "M", "#N/A")),
        "quoting": draw(one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)),
        "lineterminator": draw(one_of("\n", "\r\n")),
    }
    title = draw(one_of("", "# Harbour network, 2020\n\n"))
    encoding = draw(one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be"))
    pack = draw(one_of(bytes, gzip.compress, bz2.compress))
    return lambda table, path: path.write_bytes(
        pack((title + table.to_csv(index=False, **options)).encode(encoding))
    )


@given(tables(), savers())
def test_reports(drawn, save):
    table, listed, missing = drawn
    with tempfile.TemporaryDirectory() as folder:
        save(table, obs := Path(folder, "obs.xlsx"))
        if listed is not None:
            save(listed, listed := Path(folder, "sites.xlsx"))
        found = check_observations(obs, sites=listed, obs_units=None)
    assert_reports(found, missing, atol=1e-4)
    assert found.pairs["site"].values.tolist() == SITES["site"].tolist()
