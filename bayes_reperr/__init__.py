"""Bayesian estimates of representation error for data assimilation.

The names below load on first use, so importing the package is quick and leaves JAX untouched.
They and the names that its five public subpackages export are the whole API.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_reperr.errors import AssimilationError, ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from bayes_reperr.api.advise import advise
    from bayes_reperr.api.assimilate import assimilate
    from bayes_reperr.api.check import check
    from bayes_reperr.api.compare import compare
    from bayes_reperr.api.demo import demo
    from bayes_reperr.api.diagnose import diagnose
    from bayes_reperr.api.experiment import experiment
    from bayes_reperr.api.export import export
    from bayes_reperr.api.fit import fit
    from bayes_reperr.api.folders import load, save
    from bayes_reperr.api.predict import predict
    from bayes_reperr.api.simulate import simulate
    from bayes_reperr.api.update import update
    from bayes_reperr.api.validate import validate
    from bayes_reperr.archive.overview import Overview
    from bayes_reperr.experiments.advice import Advice
    from bayes_reperr.experiments.result import Experiment
    from bayes_reperr.innovations import Diagnosis
    from bayes_reperr.models.stations.user import ModelData
    from bayes_reperr.results.fit import Fit

_HOMES = {
    "Advice": "experiments.advice",
    "Diagnosis": "innovations",
    "Experiment": "experiments.result",
    "Fit": "results.fit",
    "ModelData": "models.stations.user",
    "Overview": "archive.overview",
    "advise": "api.advise",
    "assimilate": "api.assimilate",
    "check": "api.check",
    "compare": "api.compare",
    "demo": "api.demo",
    "diagnose": "api.diagnose",
    "experiment": "api.experiment",
    "export": "api.export",
    "fit": "api.fit",
    "load": "api.folders",
    "predict": "api.predict",
    "save": "api.folders",
    "simulate": "api.simulate",
    "update": "api.update",
    "validate": "api.validate",
}
_SUBPACKAGES = ("assimilation", "innovations", "plots", "systems", "theory")

__all__ = [
    "Advice",
    "AssimilationError",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnosis",
    "Experiment",
    "Fit",
    "InputError",
    "ModelData",
    "Overview",
    "advise",
    "assimilate",
    "check",
    "compare",
    "demo",
    "diagnose",
    "experiment",
    "export",
    "fit",
    "load",
    "predict",
    "save",
    "simulate",
    "update",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"bayes_reperr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayes_reperr' has no attribute '{name}'")
    return getattr(import_module(f"bayes_reperr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
