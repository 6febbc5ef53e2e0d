"""Choose the distribution of the observations that a fit implies, Gaussian or not."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_reperr.archive.space.network import SiteNetwork
from bayes_reperr.inference.predictive.family import FamilyPredictive
from bayes_reperr.inference.predictive.gaussian import GaussianPredictive
from bayes_reperr.inference.predictive.mixture import MixturePredictive
from bayes_reperr.inference.predictive.protocol import Predictive
from bayes_reperr.inference.quantities import variable
from bayes_reperr.inference.sampling.target import Parameters
from bayes_reperr.models.stations.estimate import Estimate
from bayes_reperr.models.stations.gaussian import gaussian_predictive
from bayes_reperr.models.stations.recorded import RecordedModel
from bayes_reperr.theory import GaussianMixture

_MIXTURE_DIMS = "component", "component state", "component state state_"


def mixture_of(estimate: Estimate, parameters: Sequence[Parameters]) -> GaussianMixture | None:
    """The joint distribution of x_t and x_f, for a model with regimes or a nonlinear map."""
    model = estimate.model
    return model.mixture(parameters) if isinstance(model, RecordedModel) and model.mixture else None


def mixture_to_dataset(mixture: GaussianMixture) -> xr.Dataset:
    parts = zip(mixture._fields, _MIXTURE_DIMS, mixture, strict=True)
    return xr.Dataset({name: (dims.split(), values) for name, dims, values in parts})


def stored_mixture(posterior: xr.DataTree) -> GaussianMixture | None:
    if "mixture" not in posterior.children:
        return None
    stored = posterior.children["mixture"].dataset
    return GaussianMixture(*(stored[name].values for name in GaussianMixture._fields))


def mixture_operators(
    mixture: GaussianMixture | None, network: SiteNetwork, units: str, seed: int
) -> dict[str, xr.Variable]:
    """What a mixture adds to the operators."""
    if mixture is None:
        return {}
    H = network.truth_operator.toarray()
    Ri = np.diag(network.sites.instrument_sd**2)
    average = MixturePredictive(mixture, H, Ri).average_error(np.random.default_rng(seed))
    return {"H": variable("H", H, units), "Rf_average": variable("Rf_average", average, units)}


def predictive_of(estimate: Estimate, operators: xr.Dataset, posterior: xr.DataTree) -> Predictive:
    """The predictive distribution of the observations, instrument error and all."""
    if mixture := stored_mixture(posterior):
        noise = np.diag(operators["instrument_sd"].values ** 2)
        return MixturePredictive(mixture, operators["H"].values, noise)
    return with_family(gaussian_predictive(operators, estimate), estimate)


def with_family(latent: GaussianPredictive, estimate: Estimate) -> Predictive:
    return latent if estimate.errors.gaussian else FamilyPredictive(latent, estimate.errors)
