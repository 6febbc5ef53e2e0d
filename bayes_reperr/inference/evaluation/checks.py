"""What speaks against a fit: failures, which rule it out, and cautions."""

import numpy as np
import xarray as xr

from bayes_reperr.inference.evaluation.cautions import Caution
from bayes_reperr.inference.evaluation.scores import COVER, Scores, mean_with_error
from bayes_reperr.inference.sampling.diagnostics import LARGEST_RHAT, SMALLEST_ESS, Diagnostics
from bayes_reperr.inference.variables import by_variable

_COVER_SLACK = 0.05


def of_sampler(diagnostics: Diagnostics) -> list[str]:
    words = (
        f"The sampler did not converge: {diagnostics}, where R-hat at most {LARGEST_RHAT}, ESS "
        f"at least {SMALLEST_ESS} and no divergences are needed. Try another --seed or model."
    )
    return [words] if not diagnostics.converged else []


def of_numbers(operators: xr.Dataset, fit: Scores) -> list[str]:
    broken = [str(name) for name, values in operators.items() if not np.isfinite(values).all()]
    broken += [] if np.isfinite(fit.log_score) else ["the held-out score"]
    return [f"The result holds NaN or infinity, in {', '.join(broken)}."] if broken else []


def cautions(held_out: xr.Dataset) -> list[Caution]:
    """What the held-out dates say against a fit."""
    cautions = []
    for name, scored in by_variable(held_out.sel(predictor="fit")).items():
        cover = Scores.of(scored).cover
        if abs(cover - COVER) > _COVER_SLACK:
            values = f"values of {name}" if name else "values"
            text = (
                f"The {COVER:.0%} intervals hold {cover:.0%} of the held-out {values}. The errors "
                "may have another shape, or may change with time."
            )
            cautions.append(Caution("cover", text))
    gain, _ = improvement(held_out)
    if gain <= 0:
        text = "On held-out dates, the fit is no better than plain interpolation."
        cautions.append(Caution("no_gain", text))
    return cautions


def no_instrument_error(where: str) -> Caution:
    text = (
        f"No instrument error was given{where}, and observations alone cannot identify it. The "
        "representation error shown is all of R_f. Give --instrument-sd to split it."
    )
    return Caution("no_instrument_error", text)


def improvement(held_out: xr.Dataset) -> tuple[float, float]:
    """How far the fit lowers the log score below the baseline's, with a standard error."""
    scores = held_out["log_score"]
    gain = scores.sel(predictor="practice") - scores.sel(predictor="fit")
    return mean_with_error(gain.values, held_out["count"].values)
