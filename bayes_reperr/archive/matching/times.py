"""Which forecast belongs to which observation in time?"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.dates import later
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observed_variable import ObservedVariable
from bayes_reperr.errors import InputError

USUAL_TOLERANCE = 15
_DAY = 86400


@dataclass(frozen=True)
class TimeMatching:
    by_day: bool = False
    tolerance: float | None = None
    """In minutes. By default 15, or less if either source has a short step."""

    def fields(self, truth: Dates, forecast: Dates, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the shared times in the truth, and in the forecast."""
        every = np.arange(len(truth))
        return self._paired(truth, forecast, every, 0 * every, "truth dates", notes)[:2]

    def rows(
        self, dates: Dates, date: np.ndarray, forecast: Dates, notes: Notes
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows that have a forecast, and of their times in the forecast."""
        return self._paired(dates, forecast, date, np.arange(len(date)), "observations", notes)[:2]

    def observations(
        self, observations: ObservedVariable, forecast: Dates, notes: Notes
    ) -> tuple[ObservedVariable, np.ndarray]:
        """The observations that have a forecast, at its times; and those times' positions in it."""
        rows, partners, offsets = self._paired(
            observations.dates,
            forecast,
            observations.date,
            observations.site,
            "observations",
            notes,
        )
        times = observations.rows["time"].to_numpy()[rows]
        if self.by_day:
            times = pd.Series(times).groupby(partners).transform("min").to_numpy()
        elif offsets.any():
            times = later(times, -offsets)
        return replace(
            observations, rows=observations.rows.iloc[rows].assign(time=times)
        ), np.unique(partners)

    def _paired(
        self,
        observed: Dates,
        forecast: Dates,
        date: np.ndarray,
        site: np.ndarray,
        what: str,
        notes: Notes,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For values on these dates and at these sites: which have a forecast, which, and how late.

        Where several of one site are near the same forecast, the nearest is kept.
        """
        _check_calendars(observed, forecast)
        stepped = observed.calendar == "steps"
        a, b = (dates.days if stepped else dates.seconds for dates in (observed, forecast))
        a = a[date]
        order = np.lexsort((date, site))
        steps = np.diff(a[order])[np.diff(site[order]) == 0]
        if self.by_day:
            a = a // _DAY * _DAY
            b = b // _DAY * _DAY
            same_day = (np.diff(a[order]) == 0) & (np.diff(site[order]) == 0)
            if stepped or same_day.any() or (np.diff(b) == 0).any():
                raise InputError(
                    "--match-days needs at most one value a day in each source. Leave it out."
                )
        nearest = pd.Index(b[np.isfinite(b)]).get_indexer(np.nan_to_num(a), "nearest")
        partner = np.flatnonzero(np.isfinite(b))[nearest]
        offsets = a - b[partner]
        reach = 0.0 if stepped or self.by_day else self._reach(steps, np.diff(b))
        near = np.flatnonzero(np.abs(offsets) <= reach)
        if not len(near):
            raise _nothing_shared(observed, forecast, a, b, offsets)

        near = near[np.lexsort((offsets[near], np.abs(offsets[near])))]
        rows = np.sort(near[np.unique(site[near] * len(b) + partner[near], return_index=True)[1]])
        late = np.abs(offsets[rows])
        why = (
            f"up to {late.max() / 60:.3g} minutes from the forecast's time, and paired with it; "
            f"--time-tolerance is {reach / 60:.3g} minutes"
        )
        notes.add(np.count_nonzero(late), what, why)
        notes.add(len(near) - len(rows), what, "left out for another that is nearer in time")
        lone = "without a forecast" if what == "observations" else "absent from the forecast"
        notes.add(len(a) - len(near), what, lone)
        _caution_of_lost_sites(site, rows, offsets, np.diff(b), stepped or self.by_day, notes)
        return rows, partner[rows], offsets[rows]

    def _reach(self, observed_steps: np.ndarray, forecast_steps: np.ndarray) -> float:
        """The largest offset at which two times are paired, in seconds."""
        if self.tolerance is not None:
            return 60 * self.tolerance
        limits = [
            np.nanmedian(s) / n for s, n in ((observed_steps, 2), (forecast_steps, 4)) if len(s)
        ]
        return float(min([60 * USUAL_TOLERANCE, *limits]))


def usual_step(dates: Dates) -> float:
    """The median time step, in days or in step numbers. It is NaN for one date."""
    return float(np.median(np.diff(dates.days))) if len(dates) > 1 else np.nan


def _check_calendars(observed: Dates, forecast: Dates) -> None:
    if (observed.calendar == "steps") != (forecast.calendar == "steps"):
        lacking = "observed field" if observed.calendar == "steps" else "forecast"
        raise InputError(
            f"The {lacking} has no dates, only step numbers, and the other source has dates. They "
            "are never paired by position. Give its time units such as 'hours since 1996-01-01'."
        )
    if (observed.calendar == "360_day") != (forecast.calendar == "360_day"):
        raise InputError(
            f"The two sources use different calendars ({observed.calendar} and "
            f"{forecast.calendar}), so their dates cannot be paired. Give both the same, with "
            "xarray's convert_calendar."
        )


def _nothing_shared(
    observed: Dates, forecast: Dates, a: np.ndarray, b: np.ndarray, offsets: np.ndarray
) -> InputError:
    within = (a >= np.nanmin(b)) & (a <= np.nanmax(b))
    remedy = "Give files that overlap in time."
    if observed.calendar != "steps" and within.any():
        minutes = np.median(np.abs(offsets[within])) / 60
        remedy = (
            f"Their times are {minutes:g} minutes apart. Check the time zone, or pair them all the "
            f"same with --time-tolerance {np.ceil(minutes):g}."
        )
        if not (np.diff(b // _DAY) == 0).any():
            remedy += " If both hold daily values, add --match-days."
    return InputError(
        f"The two sources have no dates in common: {observed} against {forecast}. {remedy}"
    )


def _caution_of_lost_sites(
    site: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    steps: np.ndarray,
    exact: bool,
    notes: Notes,
) -> None:
    """Caution of sites that observe during the forecast's period, but always between its times."""
    during = np.abs(offsets) <= (np.nanmedian(steps) / 2 if len(steps) and not exact else -1)
    lost = np.setdiff1d(site[during], site[rows])
    if len(lost):
        minutes = np.median(np.abs(offsets[during & np.isin(site, lost)])) / 60
        notes.caution(
            f"{len(lost)} of the sites are left out, since they observe about {minutes:g} minutes "
            "from the forecast's times. --time-tolerance or --match-days would bring them in."
        )
