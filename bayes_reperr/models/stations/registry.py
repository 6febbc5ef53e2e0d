"""From the model that was asked for to the code that fits it, and that reads it back.

`spec.MODELS` names each model's module, which defines two functions:

    reducer(spec, archive, network, seed)   gives a function from an archive's dates to a Model
    from_tree(stored)                       undoes that Model's `to_tree`
"""

from importlib import import_module
from types import ModuleType

import xarray as xr

from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.protocol import Model


def stored_model(name: str, stored: xr.DataTree) -> Model:
    return module_of(ModelSpec(name)).from_tree(stored)  # type: ignore[no-any-return]


def module_of(spec: ModelSpec) -> ModuleType:
    return import_module(f"{__package__}.{spec.entry.module}")
