"""Set a fit of a simulated archive beside the closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.inference.quantities import variable
from bayes_reperr.results.fit import Fit
from bayes_reperr.systems import GaussianSystem


def exact_operators(system: GaussianSystem, forecast_mean: np.ndarray) -> xr.Dataset:
    """The true value of each main quantity of operators.nc."""
    forms = system.closed_forms()
    values = {
        "Rf": forms.observation_error,
        "Rf_star": forms.effective_error,
        "HGp": forms.corrected_operator,
        "bias_offset": forms.bias(forecast_mean),
        "Pfb": forms.forecast_bias_covariance,
        "Pbb": forms.bias_covariance,
        "G2": forms.forecast_gain,
        "S": system.attractors.map,
    }
    return xr.Dataset(
        {n: variable(n, value, system.units, "exact ") for n, value in values.items()}
    )


def with_exact(fit: Fit, system: GaussianSystem) -> Fit:
    """Add the true values to the operators, as in `Rf_exact`."""
    operators = fit.operators
    exact = exact_operators(system, operators["forecast_mean"].values)
    with_intervals = (name for name in exact if f"{name}_lower" in operators)
    known = [name for name in with_intervals if exact[name].shape == operators[name].shape]
    return replace(fit, operators=operators.assign({f"{n}_exact": exact[n] for n in known}))


def against_exact(operators: xr.Dataset) -> pd.DataFrame:
    """For each quantity with a known value: its largest entry, and figures over all entries."""
    rows = {}
    for name in (str(n).removesuffix("_exact") for n in operators if str(n).endswith("_exact")):
        mean, lower, upper, exact = (
            operators[name + end].values.ravel() for end in ("", "_lower", "_upper", "_exact")
        )
        largest = np.abs(exact).argmax()
        rows[name] = {
            "closed form": exact[largest],
            "posterior mean": mean[largest],
            "5%": lower[largest],
            "95%": upper[largest],
            "relative error": np.linalg.norm(mean - exact) / np.linalg.norm(exact),
            "covered": np.mean((lower <= exact) & (exact <= upper)),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
