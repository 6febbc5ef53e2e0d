"""Take out the reports that are no measurements: codes, copies and a sensor's stuck runs.

Arrays are (dates, sites), with NaN in gaps.
"""

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.codes import is_code, isolated_codes, without_codes
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import listing

_FAR, _FAR_FOR_A_CODE = 10, 3
"""In spreads of the forecast. The second is for a code that also lies apart from the reports."""
_SHORTEST_RUN, _FALSE_ALARMS = 6, 1e-3
_FEWEST_SHARED = 20


def screened(
    observed: np.ndarray, forecast: np.ndarray, dates: Dates, sites: Sites, notes: Notes
) -> np.ndarray:
    """The reports, with NaN for those taken out. `forecast` is interpolated to the sites."""
    if np.isnan(observed).all():
        return observed
    observed = _without_stuck_runs(
        _without_codes(observed, forecast, notes), forecast, dates, sites.names, notes
    )
    _note_the_far(observed, forecast, notes)
    observed = _without_copies(observed, sites, notes)
    left = sites[np.flatnonzero(np.isfinite(observed).any(axis=0))]
    shared = left.names[pd.DataFrame(left.points.positions).duplicated().to_numpy()]
    notes.add(
        len(shared), "sites", f"at another site's position, but kept apart: {listing(shared)}"
    )
    return observed


def screened_singly(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> np.ndarray:
    """The part of `screened` that needs no series at a site. The arrays may have any shape."""
    _note_the_far(observed := _without_codes(observed, forecast, notes), forecast, notes)
    return observed


def _note_the_far(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> None:
    kept = observed[_misses(observed, forecast) > _FAR]
    why = f"far from the forecast, but kept: {listing(np.unique(kept).round(6), 3)}"
    notes.add(len(kept), "reports", why)


def _misses(observed: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """How far each innovation is from the usual one, in spreads of the forecast."""
    innovations, present = observed - forecast, np.isfinite(observed + forecast)
    distinct, counts = np.unique(observed[present], return_counts=True)
    common = distinct[counts > counts.sum() / 100]
    plain = innovations[present & ~np.isin(observed, common[is_code(common)])]
    usual = np.median(plain) if len(plain) else 0  # Codes may be most of the reports.
    return np.asarray(np.abs(innovations - usual) / (np.nanstd(forecast) or np.inf))


def _without_codes(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> np.ndarray:
    misses, distinct = _misses(observed, forecast), np.unique(observed[np.isfinite(observed)])
    ends = np.unique(np.r_[distinct[:9], distinct[-9:]])
    apart = np.isin(observed, ends[isolated_codes(ends, is_code(ends))])
    far = (misses > _FAR) | (apart & (misses > _FAR_FOR_A_CODE))
    observed = without_codes(observed, far & ~np.isin(observed, _in_company(observed[far])), notes)
    if (misses[(zero := observed == 0)] > _FAR).all():  # As in kelvins, and never in rain.
        notes.add(zero.sum(), "reports", "taken as missing: 0")
        return np.where(zero, np.nan, observed)
    return observed


def _in_company(far: np.ndarray) -> list[float]:
    """Numbers that only look like codes, since as many others near them are as far off.

    Such are 888 hPa on a summit, and 99 mm among other downpours.
    """
    distinct, counts = np.unique(far, return_counts=True)
    coded = is_code(distinct)
    return [
        distinct[i]
        for i in np.flatnonzero(coded & (distinct > 0) & (distinct < 1000))
        if counts[~coded & np.isclose(distinct, distinct[i], rtol=0.25)].sum() >= counts[i]
    ]


def _without_stuck_runs(
    observed: np.ndarray, forecast: np.ndarray, dates: Dates, names: np.ndarray, notes: Notes
) -> np.ndarray:
    """A stuck run is too long for chance, lasts a day or more, and stays while the forecast moves.

    Chance is each site's own rate of repeating a value, which is high if its readings are coarse.
    """
    site, date = np.nonzero(np.isfinite(observed).T)
    values = observed[date, site]
    first = np.flatnonzero(np.r_[True, (np.diff(values) != 0) | (np.diff(site) != 0)])
    length = np.diff(first, append=len(values))
    if not len(values) or length.max() < _SHORTEST_RUN:
        return observed
    runs = pd.DataFrame({"site": site[first], "value": values[first], "length": length})
    ordinary = ~runs["value"].isin(_resting_values(runs, observed))
    repeats = (runs["length"] > 1)[ordinary].groupby(runs["site"])
    rate = ((repeats.sum() + 1) / (repeats.size() + 2)).reindex(runs["site"]).to_numpy()

    start, end, expected = date[first], date[first + length - 1], forecast[date, site]
    moved = np.maximum.reduceat(expected, first) - np.minimum.reduceat(expected, first)
    steps = np.diff(np.unique(values))
    stuck = np.flatnonzero(
        ordinary
        & (length >= _SHORTEST_RUN)
        & (len(runs) * rate ** (length - 1) < _FALSE_ALARMS)
        & (dates.days[end] - dates.days[start] >= 1)
        & (moved > 2 * (np.median(steps) if len(steps) else 0))
    )
    observed = observed.copy()
    for (column, value), own in runs.iloc[stuck].groupby(["site", "value"]):
        series = observed[:, column]
        for run in own.index:
            series[start[run] : end[run] + 1] = np.nan
        periods = listing((dates[np.array([start[run], end[run]])] for run in own.index), 8)
        what = f"reports of {names[column]}"
        notes.add(own["length"].sum(), what, f"stuck at {value:g}, and left out: {periods}")
        alone = (series == value) & _outlying(series - forecast[:, column])
        when = listing(str(label).removesuffix("T00:00:00") for label in dates.labels[alone])
        notes.add(alone.sum(), what, f"also {value:g}, far from the forecast, and left out: {when}")
        series[alone] = np.nan
    return observed


def _resting_values(runs: pd.DataFrame, observed: np.ndarray) -> list[float]:
    """Those at which the quantity itself stays: no rain, a calm, saturated air.

    Such a value is usual at most sites, or else it is a bound that is often touched briefly.
    """
    found, counts = [], np.isfinite(observed).sum(axis=0)
    bounds = runs["value"].min(), runs["value"].max()
    for value in runs["value"][runs["length"] >= _SHORTEST_RUN].unique():
        own = runs[runs["value"] == value]
        totals = np.bincount(own["site"], own["length"], len(counts))
        share = np.median(totals[counts > 0] / counts[counts > 0])
        brief = len(own) > 4 and own["length"].median() < _SHORTEST_RUN
        if share >= 0.2 or (value in bounds and (share >= 0.02 or brief)):
            found.append(value)
    return found


def _outlying(innovations: np.ndarray) -> np.ndarray:
    if np.isnan(innovations).all():
        return np.zeros(len(innovations), bool)
    sizes = np.abs(innovations - np.nanmedian(innovations))
    return np.asarray(sizes > 4 * 1.48 * np.nanmedian(sizes))


def _without_copies(observed: np.ndarray, sites: Sites, notes: Notes) -> np.ndarray:
    """One station under two names would count twice, and seem to have no instrument error."""
    distance, nearest = sites.points.nearest(sites.points, 3)
    close = 1.0 if sites.points.geometry.spherical else 0.0  # Lists round their positions.
    copies: list[str] = []
    for later, rank in np.argwhere(
        (distance <= close) & (nearest < np.arange(len(sites))[:, None])
    ):
        one, other = observed[:, later], observed[:, (earlier := nearest[later, rank])]
        shared = np.isfinite(one + other)
        if shared.sum() >= _FEWEST_SHARED and (one == other)[shared].all() and np.ptp(one[shared]):
            observed = observed if copies else observed.copy()
            observed[:, earlier] = np.where(np.isnan(other), one, other)
            observed[:, later] = np.nan
            copies.append(f"{sites.names[later]} with {sites.names[earlier]}")
    notes.add(
        len(copies), "sites", f"merged, having one place and the same values: {listing(copies)}"
    )
    return observed
