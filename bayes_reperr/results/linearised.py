"""A fit as one linear operator and one covariance, which hold at all times."""

from collections.abc import Sequence

from bayes_reperr.errors import InputError
from bayes_reperr.models.linear import Linearisation
from bayes_reperr.results.fit import Fit


def constant_linearisation(fit: Fit, sites: Sequence[str]) -> Linearisation:
    """Linearise a fit at these sites, on all the cells that any of its sites sees."""
    if "scale" in fit.operators.attrs or fit.summary.settings["cycles"]:
        raise InputError(
            "A treatment is linear and constant in time, so it cannot hold a transform or "
            "cycles. Use assimilate, or fit without them."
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
