"""Rank fits of the same data by their held-out scores."""

from dataclasses import asdict
from functools import reduce
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.api.folders import opened
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.evaluation.gross_errors import as_reported
from bayes_reperr.inference.evaluation.scores import POINT_MASS, Scores, differences, sum_by_date
from bayes_reperr.output import Location
from bayes_reperr.results.fit import Fit

_FEWEST_TIMES = 2
_LOG_DIFFERENCES = ["log_score_difference", "log_score_error"]


def compare(*fits: Fit | Location, **named: Fit | Location) -> pd.DataFrame:
    """A row for each fit and one for today's practice, best log score first.

    Give the fits by keyword to name their rows, as in `compare(plain=a, tails=b)`. Otherwise a
    folder is named by its path, and a fit in memory by its place in the list. The last column
    describes each fit in words.

    Each score has its `_difference` from the first row's, and the standard `_error` of that
    difference, from blocks of consecutive dates. Only dates that every fit held out are used.

    A density cannot be weighed against the probability of a zero. Beside a censored fit, other
    families therefore have no log score, and the ranking is by CRPS.
    """
    sources = [*fits, *named.values()]
    if not sources:
        raise InputError("Give one or more fits to compare.")
    loaded = [opened(fit) for fit in sources]
    names = [
        str(fit)
        if isinstance(fit, str | PathLike)
        else f"{i}: {fit.summary.model}, {fit.summary.family}".removesuffix(", gaussian")
        for i, fit in enumerate(fits, start=1)
    ] + list(named)
    held_out = _aligned([fit.held_out for fit in loaded], names)
    methods = {
        name: scored.sel(predictor="fit") for name, scored in zip(names, held_out, strict=True)
    }
    baseline = "practice" + (" (baseline)" if "practice" in methods else "")
    censored = [scored for scored in held_out if POINT_MASS in scored.attrs]
    methods[baseline] = (censored or held_out)[0].sel(predictor="practice")
    unlike = [
        name for name, scored in methods.items() if censored and POINT_MASS not in scored.attrs
    ]
    key = "crps" if unlike else "log_score"
    best = min(methods.values(), key=lambda method: getattr(Scores.of(method), key))
    rows = {
        name: asdict(Scores.of(scored)) | differences(scored, best)
        for name, scored in methods.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fit").sort_values(key)
    table.loc[unlike, "log_score"] = np.nan
    table.loc[table.index if table.index[0] in unlike else unlike, _LOG_DIFFERENCES] = np.nan
    described = {name: _described(fit) for name, fit in zip(names, loaded, strict=True)}
    table["description"] = pd.Series(described | {baseline: "interpolation, mean bias, diagonal R"})
    table.attrs = {
        "dates": best.sizes["time"],
        "sites": best.sizes.get("site", 0),
        "ranked_by": key,
    }
    return table


def _described(fit: Fit) -> str:
    """The model, and what sets this fit apart from a plain one."""
    summary = fit.summary
    settings = fit.summary.settings
    extras = {
        summary.description: settings["regimes"] or settings["map"] or settings["form"],
        f"{summary.family} errors": summary.family != "gaussian",
        "sparse": summary.sparse,
    }
    listed = {
        "variance by": settings["variance"],
        "cycles": settings["cycles"],
        "predictors": summary.predictors,
    }
    return ", ".join(
        [
            f"{summary.model} model",
            *(words for words, applies in extras.items() if applies),
            *(f"{title} {listing(items, 3)}" for title, items in listed.items() if items),
        ]
    )


def _aligned(held_out: list[xr.Dataset], names: list[str]) -> list[xr.Dataset]:
    """The held-out scores on their common dates, where all must have predicted the same values."""
    if any("report" in scored.dims for scored in held_out):
        return _of_the_same_observations(held_out, names)
    times = reduce(np.intersect1d, [scored["time"].values for scored in held_out])
    first = held_out[0]
    if len(times) < 5:
        raise InputError("These fits held out different dates. Compare fits of the same data.")
    times = _screened_alike(held_out, times)
    aligned = []
    floor = 0 if any(POINT_MASS in scored.attrs for scored in held_out) else -np.inf
    for name, scored in zip(names, held_out, strict=True):
        if set(scored["site"].values) != set(first["site"].values):
            raise InputError(f"{name} and {names[0]} have different sites. Fit both with the same.")
        aligned.append(scored.sel(time=times, site=first["site"]))
        a = aligned[-1]
        b = aligned[0]
        x = a["observed"].clip(floor)
        y = b["observed"].clip(floor)
        same = np.allclose(x, y, 0, 1e-5 * y.std().item(), equal_nan=True)
        if not same or (a["count"] != b["count"]).any():
            raise InputError(
                f"{name} and {names[0]} were scored on different observations. Compare fits of "
                "the same data, in the same units."
            )
    return aligned


def _screened_alike(held_out: list[xr.Dataset], times: np.ndarray) -> np.ndarray:
    """A date's score is of all its observations together, so every fit must have kept the same."""
    counts = [
        (as_reported(scored).count("site") - scored["observed"].count("site")).sel(time=times)
        for scored in held_out
    ]
    is_alike = np.ptp(counts, axis=0) == 0
    if is_alike.sum() < _FEWEST_TIMES:
        raise InputError(
            "On nearly every date, one of these fits has screened out gross errors that another "
            "has kept. Take those observations out of the table, and fit both again."
        )
    return times[is_alike]


def _of_the_same_observations(held_out: list[xr.Dataset], names: list[str]) -> list[xr.Dataset]:
    """On the dates at which all scored the same observations, by any names and in any order."""
    floor = 0 if any(POINT_MASS in scored.attrs for scored in held_out) else -np.inf
    sums = [_sums_by_date(scored, floor) for scored in held_out]
    times = reduce(np.intersect1d, [by_date.index.values for by_date in sums])
    first = sums[0].loc[times]
    is_same = np.ones(len(times), bool)
    for name, by_date in zip(names, sums, strict=True):
        is_same &= np.isclose(by_date.loc[times], first, rtol=1e-6).all(axis=1)
        if is_same.sum() < max(_FEWEST_TIMES, len(times) / 2):
            raise InputError(
                f"{name} and {names[0]} were scored on different observations. Compare fits of "
                "the same data, in the same units."
            )
    return [_on_dates(scored, times[is_same]) for scored in held_out]


def _sums_by_date(held_out: xr.Dataset, floor: float) -> pd.DataFrame:
    """The count of each date's observations, and the sums of their sizes and of their squares."""
    observed = held_out["observed"].clip(floor).astype(float)
    powers = {power: abs(observed) ** power + 0 * observed for power in range(3)}
    sums = {power: sum_by_date(held_out, values).values for power, values in powers.items()}
    return pd.DataFrame(sums, held_out["time"].values)


def _on_dates(held_out: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    selected = held_out.sel(time=times)
    if "report" not in held_out.dims:
        return selected
    date = pd.Index(times).get_indexer(held_out["time"].values)[held_out["date"].values]
    return selected.assign_coords(date=("report", date)).isel(report=date >= 0)
