"""What speaks against a fit: failures, which rule it out, and cautions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.pairing import REPORTED
from bayes_reperr.errors import listing
from bayes_reperr.inference.evaluation import drift
from bayes_reperr.inference.evaluation.scores import COVER, Scores, mean_with_error
from bayes_reperr.inference.results.variables import by_variable
from bayes_reperr.inference.sampling.diagnostics import LARGEST_RHAT, SMALLEST_ESS, Diagnostics
from bayes_reperr.inference.time.breaks import Break

if TYPE_CHECKING:
    from bayes_reperr.inference.inferred import Inferred

_COVER_SLACK = 0.05
_NEXT_TO_NONE = 0.25
_RHAT_BY_CHANCE = 25
"""Independent draws give an R-hat of less than one plus this over their number."""


def failures(inferred: "Inferred", fit: Scores) -> list[str]:
    """Reasons not to use a fit."""
    found, operators = of_sampler(inferred.diagnostics), inferred.operators
    if (rhat := inferred.derived.rhat) > 1 + _RHAT_BY_CHANCE / operators.attrs["draws"]:
        found.append(
            f"The chains disagree on R_f or the bias: R-hat {rhat:.3f}. Try another --seed."
        )
    if (adapted := inferred.estimate.adapted) and not adapted.settled:
        found.append(
            f"The errors' law and the model had not settled after {adapted.rounds} rounds. Try "
            "another --family."
        )
    return found + of_numbers(operators, fit)


def of_sampler(diagnostics: Diagnostics) -> list[str]:
    words = (
        f"The sampler did not converge: {diagnostics}, where R-hat at most {LARGEST_RHAT}, ESS "
        f"at least {SMALLEST_ESS} and no divergences are needed. Try another --seed or model."
    )
    return [words] * (not diagnostics.converged)


def of_numbers(operators: xr.Dataset, fit: Scores) -> list[str]:
    broken = [str(name) for name, values in operators.items() if not np.isfinite(values).all()]
    broken += [] if np.isfinite(fit.log_score) else ["the held-out score"]
    return [f"The result holds NaN or infinity, in {', '.join(broken)}."] * bool(broken)


def cautions(held_out: xr.Dataset) -> list[str]:
    """What the held-out dates say against a fit."""
    found = []
    for name, own in by_variable(held_out.sel(predictor="fit")).items():
        if abs((cover := Scores.of(own).cover) - COVER) > _COVER_SLACK:
            found.append(
                f"The {COVER:.0%} intervals hold {cover:.0%} of the held-out values"
                f"{f' of {name}' * bool(name)}. The errors may have another shape, or may change "
                "with time."
            )
    if improvement(held_out)[0] <= 0:
        found.append("On held-out dates, the fit is no better than plain interpolation.")
    return found


def of_drift(p_values: dict[str, float], *, followed: bool) -> list[str]:
    """`followed` says that the fit has a law in time."""
    kinds = [f"{name} (p = {p:.2g})" for name, p in p_values.items() if p < drift.LEVEL]
    if not kinds:
        return []
    remedy = (
        "predict follows that, but the operators are averages over the whole archive."
        if followed
        else "intervals for later dates will be too narrow. The grid and sites models follow drift."
    )
    return [
        f"The archive drifts: late errors differ from early ones in their {' and '.join(kinds)}; "
        + remedy
    ]


def of_breaks(breaks: Sequence[Break], names: np.ndarray, dates: Dates) -> list[str]:
    days = (str(dates.labels[one.date]).partition("T")[0] for one in breaks)
    found = [
        f"{names[one.site]} ({one.jump:+.2g} near {day})"
        for one, day in zip(breaks, days, strict=True)
    ]
    words = (
        f"The record has a break at {listing(found, 3)}: against the other sites, the bias jumps. "
        "If a station was moved or had its sensor replaced, give it a new name from that date."
    )
    return [words] * bool(found)


def of_tails(posterior: xr.DataTree) -> list[str]:
    draws = posterior.children["posterior"].dataset
    freedom = (x for name, x in draws.items() if str(name).endswith("degrees_of_freedom"))
    if all(np.percentile(values, 5) > 2.3 for values in freedom):
        return []
    return [
        "The tails are so heavy that the variance is barely finite, so R_f means little, though "
        "the quantiles hold. If a few reports are simply wrong, try --family gross."
    ]


def of_split(kind: str, operators: xr.Dataset, instrument_sd: np.ndarray) -> list[str]:
    """What stands in the way of splitting R_f into instrument and representation error."""
    if kind not in REPORTED or "scale" in operators.attrs:
        return []
    names, found = operators["site"].values, []
    if len(unknown := names[operators["instrument_sd"] == 0]):
        where = "" if len(unknown) == len(names) else f" for {listing(unknown)}"
        found.append(no_instrument_error(where))
    if len(excess := names[operators["representation_sd"] < _NEXT_TO_NONE * instrument_sd]):
        found.append(
            f"The instrument error given is about the whole error found at {listing(excess)}, or "
            "exceeds it. The representation error there is shown as about zero."
        )
    return found


def no_instrument_error(where: str) -> str:
    return (
        f"No instrument error was given{where}, and reports alone cannot identify it. The "
        "representation error shown is all of R_f. Give --instrument-sd to split it."
    )


def improvement(held_out: xr.Dataset) -> tuple[float, float]:
    """How far the fit lowers the log score below today's practice, with a standard error."""
    scores = held_out["log_score"]
    gain = scores.sel(predictor="practice") - scores.sel(predictor="fit")
    return mean_with_error(gain.values, held_out["count"].values)
