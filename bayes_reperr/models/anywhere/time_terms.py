"""The cycles and the drift of observations anywhere, as columns of their table."""

from collections.abc import Sequence

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.observations import REGRESSOR, Observations
from bayes_reperr.archive.series.cycles import DATES_A_TERM, DRIFT, Drift, candidates, waves


def possible(dates: Dates, required: Sequence[str]) -> tuple[list[str], Drift]:
    """The cycles and the drift that these dates can show. Priors shrink any that are absent."""
    if len(dates) < DATES_A_TERM:
        return list(required), Drift()
    terms = candidates(dates, required)
    return list(terms.names), terms.drift


def columns(
    observations: Observations, cycles: Sequence[str], drift: Drift
) -> dict[str, dict[str, np.ndarray]]:
    """By cycle, and for any drift. On the sphere, the daily cycle follows the local solar time.

    A row that is in no window stands for the archive's average, and has NaN.
    """
    if not {"time", "day"} <= {*observations.rows} or not len(observations):
        return {}
    day = np.where(np.isfinite(observations["window"]), observations["day"], np.nan)
    year = Dates(observations["time"][:1]).year_length
    solar = day + observations["lon"] / 360 if observations.geometry.spherical else day
    by_name = {name: waves(name, solar if name == "daily" else day, year) for name in cycles}
    if drift.size:
        by_name[DRIFT] = dict(zip(drift.labels, drift.terms(day, year).T, strict=True))
    return {
        name: {REGRESSOR + label: values for label, values in terms.items()}
        for name, terms in by_name.items()
    }
