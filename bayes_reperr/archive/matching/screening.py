"""Take out the observations that are no measurements: codes, copies and a sensor's stuck runs.

Arrays are (dates, sites), with NaN in gaps.
"""

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.codes import is_code, isolated_codes, without_codes
from bayes_reperr.archive.matching.sensor_faults import StationSeries
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.errors import listing

_FAR, _FAR_FOR_A_CODE = 10, 3
"""In spreads of the forecast. The second is for a code that also lies apart from other values."""


def screened(
    observed: np.ndarray, forecast: np.ndarray, dates: Dates, sites: Sites, notes: Notes
) -> np.ndarray:
    """The observations, with NaN for those taken out. `forecast` is interpolated to the sites."""
    if np.isnan(observed).all():
        return observed
    observed = _without_codes(observed, forecast, notes)
    station, date = np.nonzero(np.isfinite(observed).T)
    rows = pd.DataFrame({"station": station, "date": date})
    rows = rows.assign(value=observed[date, station], forecast=forecast[date, station])
    series = StationSeries(rows, dates, sites.names, sites.points).without_stuck_runs(notes)
    _note_the_far(_arranged(series), forecast, notes)
    observed = _arranged(series.without_copies(notes))
    left = sites[np.flatnonzero(np.isfinite(observed).any(axis=0))]
    shared = left.names[pd.DataFrame(left.points.positions).duplicated().to_numpy()]
    notes.add(
        len(shared), "sites", f"at another site's position, but kept apart: {listing(shared)}"
    )
    return observed


def screened_singly(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> np.ndarray:
    """The part of `screened` that needs no series at a site. The arrays may have any shape."""
    observed = _without_codes(observed, forecast, notes)
    _note_the_far(observed, forecast, notes)
    return observed


def _arranged(series: StationSeries) -> np.ndarray:
    observed = np.full((len(series.dates), len(series.names)), np.nan)
    observed[series.rows["date"], series.rows["station"]] = series.rows["value"]
    return observed


def _note_the_far(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> None:
    kept = observed[_misses(observed, forecast) > _FAR]
    why = f"far from the forecast, but kept: {listing(np.unique(kept).round(6), 3)}"
    notes.add(len(kept), "observations", why)


def _misses(observed: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """How far each innovation is from the usual one, in spreads of the forecast."""
    innovations = observed - forecast
    present = np.isfinite(observed + forecast)
    distinct, counts = np.unique(observed[present], return_counts=True)
    common = distinct[counts > counts.sum() / 100]
    plain = innovations[present & ~np.isin(observed, common[is_code(common)])]
    usual = np.median(plain) if len(plain) else 0  # Codes may be most of the observations.
    return np.asarray(np.abs(innovations - usual) / (np.nanstd(forecast) or np.inf))


def _without_codes(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> np.ndarray:
    departures = _misses(observed, forecast)
    distinct = np.unique(observed[np.isfinite(observed)])
    ends = np.unique(np.r_[distinct[:9], distinct[-9:]])
    apart = np.isin(observed, ends[isolated_codes(ends, is_code(ends))])
    far = (departures > _FAR) | (apart & (departures > _FAR_FOR_A_CODE))
    observed = without_codes(observed, far & ~np.isin(observed, _in_company(observed[far])), notes)
    zero = observed == 0
    if (departures[zero] > _FAR).all():  # As in kelvins, and never in rain.
        notes.add(zero.sum(), "observations", "taken as missing: 0")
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
