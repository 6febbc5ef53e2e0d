"""Do the observations and the forecast describe the same thing, at the same times and places?

A fit learns whatever relation there is, so it converges as readily on wrong dates or scrambled
cells as on right ones. Arrays are (dates, sites), with NaN in gaps.
"""

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.times import usual_step
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.series.gaps import mean_of_present
from bayes_reperr.archive.units import convert, convertible, is_amount_of
from bayes_reperr.errors import InputError

_NEXT_TO_NOTHING = 0.2
"""A correlation, at which the forecast explains 4% of the variance."""
_MOST_VALUES = 60_000
_MOST_SITES = 200
_LONGEST_SHIFT = 48


def check_quantities(
    observed: Quantity, forecast: Quantity, dates: tuple[Dates, Dates], units: str, notes: Notes
) -> None:
    """Name the ways in which the two sources' own descriptions differ."""
    what = "descriptions that differ"
    names = (observed.standard_name, forecast.standard_name)
    if "" not in names and len(set(names)) > 1:
        notes.add(1, what, "{} is observed, and {} forecast".format(*names))
    kinds = (observed.statistic, forecast.statistic)
    if "" not in kinds and len(set(kinds)) > 1:
        words = [
            "values at an instant" if k == "point" else f"the {k} over an interval" for k in kinds
        ]
        notes.caution(
            "The observations are {}, but the forecast holds {}. Their difference will pass for "
            "representation error. Give both the same statistic.".format(*words)
        )
    if observed.level is not None and forecast.level is not None:
        level = observed.level
        obs_units = observed.level_units
        forecast_units = forecast.level_units
        levels = (
            convert(np.array([level]), obs_units, forecast_units, "")
            if convertible(obs_units, forecast_units)
            else [level]
        )
        if not np.isclose(levels[0], forecast.level):
            where = observed.level_in_words, forecast.level_in_words
            notes.add(1, what, "the level {} is observed, and {} forecast".format(*where))

    steps = [usual_step(times) for times in dates]
    if dates[0].calendar != "steps" and max(steps) > 1.5 * min(steps):
        summed = bool({*kinds} - {"", "point"}) or is_amount_of(units, "mm/day")
        if summed or (max(steps) >= 1 > min(steps)):
            why = (
                "the observations come every {:.3g} hours and the forecast every {:.3g}. Values at "
                "one time are paired as they are, so sums and means must be over the same interval"
            )
            notes.add(1, "time steps that differ", why.format(*(24 * step for step in steps)))


def check_accumulation(observed: np.ndarray, forecast: np.ndarray, notes: Notes) -> None:
    """Refuse a running total, whether or not it is reset, against the amounts in each interval."""
    both = {"observations are": _sample(observed), "forecast is": _sample(forecast)}
    rising = {subject: _share_rising(values) for subject, values in both.items()}
    if min(rising.values()) > 0.98:
        notes.caution(
            "Neither the observations nor the forecast ever fall, so both look like accumulated "
            "totals. Their errors then grow with time. Take differences between dates first."
        )
        return
    for (subject, values), other in zip(both.items(), reversed(both.values()), strict=True):
        if rising[subject] < 0.4:
            continue
        before = _correlation(_anomalies(values[1:]), _anomalies(other[1:]))
        after = _correlation(_anomalies(_amounts(values)), _anomalies(other[1:]))
        if (rising[subject] > 0.98 and min(rising.values()) < 0.9) or after > max(
            before + 0.05, 0.3
        ):
            resets = "never falls" if rising[subject] > 0.98 else "falls only where it is reset"
            raise InputError(
                f"The {subject} accumulated: a running total that {resets}, against amounts in "
                "each interval. Take differences between its dates first, as with xarray's diff."
            )


def check_relation(observed: np.ndarray, forecast: np.ndarray, dates: Dates, notes: Notes) -> None:
    """Caution if the forecast explains next to nothing, or would explain more at other dates.

    Seasons and large scales survive wrong dates and scrambled cells. So the changes from date to
    date, and the differences between sites, are tried by themselves too.
    """
    y = _sample(observed)
    f = _sample(forecast)
    f = np.where(np.isnan(y), np.nan, f)
    days = dates.days[: len(y)]
    y = _anomalies(y)
    f = _anomalies(f)
    if shift := _better_shift(y, f, days, usual_step(dates)):
        size = (
            f"{abs(shift):g} steps" if dates.calendar == "steps" else f"{abs(24 * shift):.4g} hours"
        )
        notes.caution(
            f"The observations agree better with the forecast of {size} "
            f"{'later' if shift > 0 else 'earlier'}. Check the forecast's lead time, the time "
            "zone, and whether means are stamped at their start or their end."
        )
    parts = {
        "the observations": ((y, f), 0, "dates and places"),
        "their changes from one date to the next": (
            [_changes(x, days) for x in (y, f)],
            0.5,
            "dates",
        ),
        "their differences between sites": (
            [_anomalies(x.T).T for x in (y, f)],
            0.3,
            "coordinates",
        ),
    }
    for subject, ((a, b), least, doubted) in parts.items():
        # A forecast that hardly varies in this respect could not explain much if all were right.
        able = np.nansum(b**2) > least**2 * np.nansum(a**2) > 0 or not least
        if able and not check_explained(a, b, notes, subject, doubted):
            return


def check_explained(
    observed: np.ndarray,
    forecast: np.ndarray,
    notes: Notes,
    subject: str = "the observations",
    doubted: str = "dates and places",
) -> bool:
    """Caution, and give False, if the two are hardly correlated."""
    if unexplained := (r := _correlation(observed, forecast)) < _NEXT_TO_NOTHING:
        notes.caution(
            f"The forecast explains next to nothing of {subject}: their correlation is {r:.2f}. "
            f"That is the usual sign of wrong dates or scrambled cells. Check the {doubted} of "
            "both sources."
        )
    return not unexplained


def _sample(values: np.ndarray) -> np.ndarray:
    values = values[:, :: 1 + values.shape[1] // _MOST_SITES]
    return values[: 10 * _MOST_VALUES // values.shape[1]]


def _anomalies(values: np.ndarray) -> np.ndarray:
    return values - mean_of_present(values)


def _changes(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Changes from date to date, less their mean at each time of day, which is the daily cycle."""
    changes = np.diff(values, axis=0)
    hours = np.round(24 * days[1:]) % 24
    for hour in np.unique(hours):
        changes[hours == hour] = _anomalies(changes[hours == hour])
    return changes


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """The correlation of two sets of anomalies, each clipped to its 1% and 99% quantiles."""
    shared = np.isfinite(a + b)
    if shared.sum() < 20:
        return np.nan
    a, b = (x.clip(*np.quantile(x, [0.01, 0.99])) for x in (a[shared], b[shared]))
    return float(np.corrcoef(a, b)[0, 1]) if a.std() and b.std() else np.nan


def _better_shift(y: np.ndarray, f: np.ndarray, days: np.ndarray, step: float) -> float:
    """The shift of the forecast, in days, that leaves a third less unexplained; or else zero."""
    count = max(_MOST_VALUES // y.shape[1], 100)
    y = y[:count]
    f = f[:count]
    days = days[:count]

    def unexplained(shift: int) -> float:
        rows = np.arange(max(-shift, 0), min(len(y) - shift, len(y)))
        rows = rows[np.abs(days[rows + shift] - days[rows] - shift * step) < step / 4]
        a = y[rows]
        b = f[rows + shift]
        shared = np.isfinite(a + b)
        a = a[shared]
        b = b[shared]
        product = a @ a * (b @ b)
        return 1 - max(a @ b, 0) ** 2 / product if len(rows) >= 20 and product else np.inf

    reach = min(_LONGEST_SHIFT, len(y) // 3)
    best = min(range(-reach, reach + 1), key=lambda shift: (unexplained(shift), abs(shift)))
    return best * step if unexplained(best) < 2 / 3 * min(unexplained(0), 1) - 1e-9 else 0.0


def _falls(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The changes from date to date, and which are falls beyond the noise of packing."""
    changes = np.diff(totals, axis=0)
    return changes, changes < -1e-4 * (np.nanmax(totals) - np.nanmin(totals))


def _share_rising(values: np.ndarray) -> float:
    """The share of dates on which nothing falls, of those with a change and a value above zero."""
    if np.isnan(values).all() or np.nanmin(values) < -1e-3 * np.nanmax(values):
        return 0.0
    changes, falls = _falls(values)
    telling = (np.abs(changes) > 0).any(axis=1) & (values[:-1] > 0).any(axis=1)
    return float(np.mean(~falls[telling].any(axis=1))) if telling.sum() >= 10 else 0.0


def _amounts(totals: np.ndarray) -> np.ndarray:
    changes, falls = _falls(totals)
    return np.where(falls.any(axis=1, keepdims=True), totals[1:], changes)
