"""From a stored or a finished fit to its `ObservationModel`. Nothing here imports JAX.

Each engine is imported only when it is needed, since a command in a cycle must start quickly.
"""

import xarray as xr

from bayes_reperr.inference.record import FitRecord, Storable
from bayes_reperr.models.base import ObservationModel
from bayes_reperr.models.spec import ANYWHERE


def observation_model(record: FitRecord) -> ObservationModel:
    if record.summary.model == ANYWHERE:
        from bayes_reperr.models.anywhere.model import KernelModel

        return KernelModel(**vars(record))
    from bayes_reperr.models.stations.model import StationModel

    return StationModel(**vars(record))


def stored_estimate(model: str, tree: xr.DataTree) -> Storable:
    """From the contents of model.nc."""
    if model == ANYWHERE:
        from bayes_reperr.models.anywhere.estimate import KernelEstimate

        return KernelEstimate.from_tree(tree)
    from bayes_reperr.models.stations.estimate import Estimate
    from bayes_reperr.models.stations.registry import stored_model

    return Estimate.from_tree(tree, stored_model(model, tree.children["model"]))
