"""A fit as one linear operator and one covariance, and how single dates differ from those."""

from collections.abc import Sequence

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.errors import InputError
from bayes_reperr.models.linear import ByDate, Linearisation
from bayes_reperr.results.fit import Fit


def constant_linearisation(fit: Fit, sites: Sequence[str]) -> Linearisation:
    """Linearise a fit at these sites, on all the cells that any of its sites sees."""
    if "scale" in fit.operators.attrs:
        raise InputError(
            "A treatment is linear, so it cannot hold a transform. Use assimilate, or fit without."
        )
    model = fit._model
    if not len(model.sites):
        raise InputError("This fit has no fixed stations. List some with --sites or at_sites.")
    if "coarse_cell" not in fit.operators.dims:
        raise InputError(
            "This fit takes its forecast as a table at any places, so it has no state for an "
            "operator to act on. Fit the stations with --model sites."
        )
    if not len(sites):
        raise InputError("Name one or more of the fit's sites.")
    chosen = fit._positions(sites)
    fit.warn_if_failed()
    return model.linearise(model.sites.where(chosen), beside=model.sites)


def by_date(fit: Fit, sites: Sequence[str], dates: Dates) -> ByDate:
    model = fit._model
    return model.by_date(model.sites.where(fit._positions(sites)), dates)


def covariance_of_terms(fit: Fit, sites: Sequence[str]) -> np.ndarray:
    """What the bias's cycles and drift add to the errors of a constant offset, on average."""
    terms = by_date(fit, sites, Dates(fit.held_out["time"].values)).terms
    return np.asarray(terms.T @ terms / len(terms))
