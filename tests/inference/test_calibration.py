"""Credible intervals hold over many archives."""

import numpy as np
import pytest
from builders import read_system

from bayes_reperr.archive.notes import Notes
from bayes_reperr.inference.sampling.approximate import draws_near
from bayes_reperr.inference.sampling.sampler import sample
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.operators.at_sites import site_operators
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import terrain

SYSTEM = terrain((3, 3))
ARCHIVES = 30


@pytest.mark.slow
@pytest.mark.parametrize("model", ["grid", "sites"])
def test_intervals_hold_under_serial_correlation(model):
    """One archive's cover scatters by up to 0.07, so the mean's standard error is 0.013."""
    forms, samples, covers = SYSTEM.closed_forms(), [], []
    for seed in range(ARCHIVES):
        archive, network = read_system(SYSTEM, 1000, seed=seed, lag_one=0.8)
        problem = problem_of(ModelSpec(model), archive, network, seed, Notes())
        estimate = problem.estimate()
        targets = estimate.model.targets
        samples = samples or [sample(target, seed=0) for target in targets]
        parameters = draws_near(targets, samples, 100, seed)
        found, _ = site_operators(estimate, parameters, problem.network, seed)
        exact = {
            "representation_sd": np.sqrt(forms.representation_error.diagonal()),
            "bias_slope": forms.bias_slope,
            "bias_offset": forms.bias(estimate.forecast_mean),
        }
        covers.append(
            [
                ((found[f"{n}_lower"] <= x) & (x <= found[f"{n}_upper"])).mean()
                for n, x in exact.items()
            ]
        )
    assert all(part.diagnostics.converged and part.iterations <= 600 for part in samples)
    assert np.mean(covers, axis=0) == pytest.approx(0.9, abs=0.04)
