"""What speaks against a fit at fixed sites."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.matching.pairing import OF_INSTRUMENTS
from bayes_reperr.errors import listing
from bayes_reperr.inference.evaluation import drift
from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.evaluation.checks import no_instrument_error, of_numbers, of_sampler
from bayes_reperr.inference.evaluation.gross_errors import as_reported
from bayes_reperr.inference.evaluation.scores import Scores
from bayes_reperr.inference.temporal.breaks import Break
from bayes_reperr.models.stations.inference import Inferred

_NEXT_TO_NONE = 0.25
_MANY_GROSS = 0.015


def failures(inferred: Inferred, operators: xr.Dataset, fit: Scores) -> list[str]:
    """Reasons not to use a fit."""
    reasons = of_sampler(inferred.diagnostics)
    if not reasons and not inferred.derived.mixed:
        reasons.append(
            f"The chains disagree on R_f or the bias: {inferred.derived}. Try another --seed."
        )
    adapted = inferred.estimate.adapted
    if adapted and not adapted.settled:
        reasons.append(
            f"The errors' distribution and the model had not settled after {adapted.rounds} "
            "rounds. Try another --family."
        )
    return reasons + of_numbers(operators, fit)


def of_drift(p_values: dict[str, float], *, followed: bool) -> list[Caution]:
    """`followed` says that the fit models its errors in time."""
    kinds = [f"{name} (p = {p:.2g})" for name, p in p_values.items() if p < drift.LEVEL]
    if not kinds:
        return []
    finding = (
        f"The archive drifts: late errors differ from early ones in their {' and '.join(kinds)}"
    )
    if followed:
        effect = "predict follows that, but the operators are averages over the whole archive."
        return [Caution("minor", f"{finding}; {effect}")]
    effect = "intervals for later dates will be too narrow. The grid and sites models follow drift."
    return [Caution("unfollowed_drift", f"{finding}; {effect}")]


def of_breaks(breaks: Sequence[Break], names: np.ndarray, dates: Dates) -> list[Caution]:
    if not breaks:
        return []
    places = []
    for jump in breaks:
        day = str(dates.labels[jump.date]).partition("T")[0]
        places.append(f"{names[jump.site]} ({jump.jump:+.2g} near {day})")
    text = (
        f"The record has a break at {listing(places, 3)}: against the other sites, the bias jumps. "
        "If a station was moved or had its sensor replaced, give it a new name from that date."
    )
    return [Caution("break", text)]


def of_tails(posterior: xr.DataTree) -> list[Caution]:
    draws = posterior.children["posterior"].dataset
    freedom = (x for name, x in draws.items() if str(name).endswith("degrees_of_freedom"))
    if all(np.percentile(values, 5) > 2.3 for values in freedom):
        return []
    text = (
        "The tails are so heavy that the variance is barely finite, so R_f means little, though "
        "the quantiles hold. If a few observations are simply wrong, try --family gross."
    )
    return [Caution("heavy_tails", text)]


def of_screening(held_out: xr.Dataset) -> list[Caution]:
    if "screened" not in held_out:
        return []
    share = float(held_out["screened"].count() / as_reported(held_out).count())
    if share < _MANY_GROSS:
        return []
    text = (
        f"{share:.0%} of the observations were screened out as gross errors. Smaller ones are then "
        "likely to remain in R_f. To judge those too, try --family gross."
    )
    return [Caution("other_family", text)]


def of_split(kind: str, operators: xr.Dataset, instrument_sd: np.ndarray) -> list[Caution]:
    """What stands in the way of splitting R_f into instrument and representation error."""
    if kind not in OF_INSTRUMENTS or "scale" in operators.attrs:
        return []
    names = operators["site"].values
    cautions = []
    unknown = names[operators["instrument_sd"] == 0]
    if len(unknown):
        where = "" if len(unknown) == len(names) else f" for {listing(unknown)}"
        cautions.append(no_instrument_error(where))
    excessive = names[operators["representation_sd"] < _NEXT_TO_NONE * instrument_sd]
    if len(excessive):
        text = (
            f"The instrument error given is about the whole error found at {listing(excessive)}, "
            "or exceeds it. The representation error there is shown as about zero."
        )
        cautions.append(Caution("minor", text))
    return cautions
