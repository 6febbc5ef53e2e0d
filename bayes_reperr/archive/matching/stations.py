"""Tell the stations among observations whose names are missing or mean nothing."""

import numpy as np
import pandas as pd

from bayes_reperr.archive.io.tables.observations import place_names
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.errors import listing

_FEWEST_RETURNS = 5


_MOST_PLACES = 5000


def with_stations(rows: pd.DataFrame, geometry: Geometry, notes: Notes) -> pd.DataFrame:
    """Drop names that only number the rows, and name the places where unnamed rows recur."""
    site = rows["site"].to_numpy(dtype=object, copy=True)
    axes = list(geometry.names)
    visits = rows.loc[site != "", ["site", "time", *axes]].drop_duplicates()
    if len(visits) > 1 and visits["site"].is_unique:
        why = f"not used, since none comes twice: {listing(visits['site'], 3)}"
        notes.add(len(visits), "names of sites", why)
        site[:] = ""
    unnamed = rows[site == ""]
    returns = unnamed.groupby(axes)["time"].transform("nunique").to_numpy() >= _FEWEST_RETURNS
    stations = len(unnamed.loc[returns, axes].drop_duplicates())
    if returns.any() and returns.mean() > 0.1 and stations <= _MOST_PLACES:
        site[np.flatnonzero(site == "")[returns]] = place_names(
            unnamed.loc[returns, axes].to_numpy()
        )
        notes.add(stations, "places", "reported from again and again, and so taken for stations")
    return rows.assign(site=site)
