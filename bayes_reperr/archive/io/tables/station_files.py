"""CF's discrete sampling geometries, as a table with one row for each observation.

Points, time series, trajectories and profiles differ only in which dimensions the time, the place
and the name run along. Once a ragged array is spread over its samples, broadcasting serves all.
"""

import re
import warnings
from collections.abc import Sequence

import cf_xarray  # noqa: F401  (registers the .cf accessor)
import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.fields import places, times
from bayes_reperr.archive.io.fields.values import Validity
from bayes_reperr.archive.io.files import check_whole, readable
from bayes_reperr.archive.io.tables.columns import locate
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.errors import InputError, listing

_METADATA = ("site", "elevation", "level", "qc")
_ROLES = ("timeseries_id", "trajectory_id")
"""A profile's identifier names one ascent, and not a site."""


def opened(content: bytes, name: str) -> xr.Dataset:
    with readable(name), warnings.catch_warnings(action="ignore"):
        check_whole(content)
        store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(name, memory=content))
        with xr.open_dataset(store, decode_times=False, decode_timedelta=False) as dataset:
            return dataset.load()


def measured_variables(dataset: xr.Dataset, name: str) -> list[str]:
    return [str(array.name) for array in _measurements(_unragged(dataset, name))]


def flattened(
    dataset: xr.Dataset, variables: Sequence[str], name: str, notes: Notes
) -> pd.DataFrame:
    """A row per observation, with units in `attrs`. A list of sites has no time and no value."""
    dataset = _unragged(dataset, name)
    chosen = _chosen(dataset, variables, name)
    beside = {k: v for k, v in dataset.variables.items() if set(v.dims) <= set(chosen.dims)}
    array = chosen.assign_coords({k: v for k, v in beside.items() if k != chosen.name})
    columns, used = _described(array, dataset, name, notes)
    if "time" in columns:
        used.add(chosen.name)
        # Only what the file declares is blanked here. Codes are judged against the forecast.
        validity = Validity.of(chosen).believed(chosen.values.reshape(1, -1), name, notes)
        columns["value"] = chosen.variable.copy(data=validity.declared(chosen.values, name, notes))
        columns["variable"] = xr.Variable((), str(chosen.name))
    flags = [k for k in str(chosen.attrs.get("ancillary_variables", "")).split() if k in beside]
    for flag in [k for k in flags if "flag" in str(beside[k].attrs) or "qc" in k.lower()][:1]:
        columns["qc"] = _in_words(beside[flag])
        used.add(flag)
    columns |= {str(k): v for k, v in beside.items() if k not in used and k not in columns}
    if "qc" not in columns:  # Any other flags go by the name that the variable had.
        pattern = (
            rf"^{re.escape(str(chosen.name))}(?=_q|_flag)|(?<=^qc_){re.escape(str(chosen.name))}$"
        )
        columns = {re.sub(pattern, "value", k): v for k, v in columns.items()}

    sizes = dict(chosen.sizes)
    frame = pd.DataFrame({k: v.set_dims(sizes).values.ravel() for k, v in columns.items()})
    if "time" in frame:  # An incomplete array pads its times, and the values with them.
        frame = frame[frame["time"].notna() | frame["value"].notna()]
    frame.attrs["units"] = {k: v.attrs["units"] for k, v in columns.items() if "units" in v.attrs}
    return frame


def _unragged(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Repeat what describes a station or a profile for each of its samples."""
    for key in ("instance_dimension", "sample_dimension"):  # Stations own profiles own samples.
        for label in [k for k, v in dataset.variables.items() if key in v.attrs]:
            link = dataset[label]
            numbers = dataset[label].fillna(0).values.astype(int)
            link_dim = link.dims[0]
            other = link.attrs[key]
            if other not in dataset.dims:
                raise InputError(f"'{label}' in {name} names a dimension '{other}' that it lacks.")
            if key == "instance_dimension":
                owners = other
                samples = link_dim
                owner = numbers
                written = np.flatnonzero(link.notnull())
                sound = bool(((owner >= 0) & (owner < dataset.sizes[owners])).all())
            else:
                owners = link_dim
                samples = other
                owner = np.arange(len(numbers)).repeat(numbers.clip(0))
                written = np.arange(len(owner))
                sound = len(owner) <= dataset.sizes[samples]
            if not sound:
                raise InputError(
                    f"'{label}' in {name} does not fit its '{other}'. Repair the file."
                )
            dataset = dataset.drop_vars([label]).isel({samples: written})
            dataset = dataset.isel({owners: xr.Variable(samples, owner[written])})
    return dataset


def _measurements(dataset: xr.Dataset) -> list[xr.DataArray]:
    """The arrays of numbers that run along time, and are neither coordinates nor flags."""
    arrays = [dataset[key] for key in dataset.variables]
    flags = {key for a in arrays for key in str(a.attrs.get("ancillary_variables", "")).split()}
    time_dims = {dim for array in arrays if times.states_time(array) for dim in array.dims}

    def is_measurement(array: xr.DataArray) -> bool:
        name = str(array.name)
        has_a_role = bool({"cf_role", "positive", "axis", "flag_meanings"} & array.attrs.keys())
        is_coordinate = places.states_place(array) or times.states_time(array)
        is_ancillary = name in flags or name.lower().endswith(("_qc", "_flag", "_bnds"))
        is_metadata = any(locate(column, [name], {}) == 0 for column in _METADATA)
        return not (has_a_role or is_coordinate or is_ancillary or is_metadata)

    numeric = (array for array in dataset.data_vars.values() if array.dtype.kind in "fiu")
    return [array for array in numeric if time_dims & set(array.dims) and is_measurement(array)]


def _chosen(dataset: xr.Dataset, variables: Sequence[str], name: str) -> xr.DataArray:
    """The first of the `variables` that is measured, or the only one. A list of sites has none."""
    arrays = [dataset[key] for key in dataset.variables]
    if not any(array.dims for array in arrays if times.states_time(array)):
        place = next((array for array in arrays if places.states_place(array)), arrays[0])
        return place.reset_coords(drop=True)
    measured = _measurements(dataset)
    named = [a for wanted in (*variables, "value") for a in measured if a.name == wanted]
    if not named and len(measured) != 1:
        raise InputError(
            f"{name} has {'several variables' if measured else 'no observations'}. It holds: "
            f"{listing((a.name for a in measured or arrays), 20)}. Choose one with --var."
        )
    return (named or measured)[0]


def _described(
    array: xr.DataArray, dataset: xr.Dataset, name: str, notes: Notes
) -> tuple[dict[str, xr.Variable], set]:
    """The standard columns that coordinates give, and the names of those coordinates."""
    coords = {
        column: coord
        for column, kind in {"lat": "latitude", "lon": "longitude", "y": "Y", "x": "X"}.items()
        if (coord := places.coordinate(array, kind)) is not None
    }
    if {"lat", "lon"} <= coords.keys():
        coords = {column: coords[column] for column in ("lat", "lon")}
        lat, lon = coords.values()  # A buoy may give each a dimension of length one.
        if lat.ndim and lon.ndim and lat.dims != lon.dims and lat.size * lon.size > 1:
            raise InputError(
                f"{name} is a gridded field, and not observations. Give it to --truth."
            )
    named = (c for role in _ROLES for c in array.coords.values() if c.attrs.get("cf_role") == role)
    site = next(named, None)
    if site is not None:
        coords["site"] = site
    for height in (array[key] for key in array.cf.coordinates.get("vertical", [])):
        of_site = "lat" in coords and set(height.dims) <= set(coords["lat"].dims) != set(array.dims)
        ground = height.attrs.get("standard_name") in ("surface_altitude", "altitude")
        profile = "profile" in str(dataset.attrs.get("featureType")).lower() and not of_site
        if profile or not (ground or locate("elevation", [str(height.name)], {}) == 0):
            coords.setdefault("level", height)
    columns = {
        column: places.in_degrees(coord, name) if column in ("lat", "lon") else coord.variable
        for column, coord in coords.items()
    }
    used = {coord.name for coord in coords.values()}
    used |= {
        key for key, coord in array.coords.items() if coord.attrs.get("cf_role") == "profile_id"
    }
    when = times.valid_times(array, dataset.attrs, name, notes)
    if when is not None:
        dates = when.values
        columns["time"] = xr.Variable(
            when.dims,
            Dates(dates.ravel()).labels.reshape(dates.shape) if dates.dtype == object else dates,
        )
        used |= {key for key, coord in array.coords.items() if times.states_time(coord)}
        statistic = Quantity.of(array).statistic
        notes.add(
            statistic not in ("", "point"), f"variables of {name}", f"a {statistic} over time"
        )
    return columns, used


def _in_words(flags: xr.Variable) -> xr.Variable:
    """Flags as their `flag_meanings`, since each network numbers its own in its own way."""
    numbers = flags.attrs.get("flag_values")
    meanings = str(flags.attrs.get("flag_meanings")).split()
    if isinstance(numbers, str):
        numbers = [float(word) for word in numbers.replace(",", " ").split() if word.isdigit()]
    if numbers is None or np.size(numbers) != len(meanings) or flags.dtype.kind not in "fiu":
        return flags
    named = pd.Series(flags.values.ravel(), dtype=object).replace(
        dict(zip(np.ravel(numbers).tolist(), meanings, strict=True))
    )
    return xr.Variable(flags.dims, named.to_numpy().reshape(flags.shape))
