import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import bayes_reperr
from bayes_reperr.assimilation import Treatment, kalman_filter
from bayes_reperr.systems import (
    advection_twin,
    dynamics,
    kuramoto_sivashinsky_twin,
    lorenz96_twin,
    trajectory,
)


def test_the_two_scale_model_against_its_equations_written_out():
    def tendency(_, z):
        X, Y = z[:8], z[8:]
        slow = [
            -X[k - 1] * (X[k - 2] - X[(k + 1) % 8]) - X[k] + 20 - Y[32 * k : 32 * k + 32].sum()
            for k in range(8)
        ]
        return slow + [
            -100 * Y[(j + 1) % 256] * (Y[(j + 2) % 256] - Y[j - 1]) - 10 * Y[j] + X[j // 32]
            for j in range(256)
        ]

    start = np.random.default_rng(0).normal(size=264) * np.r_[[3] * 8, [0.1] * 256]
    exact = solve_ivp(tendency, (0, 0.05), start, rtol=1e-9).y[:, -1]
    assert_allclose(trajectory(dynamics.two_scale_lorenz96(), start, 1)[0], exact, atol=1e-4)


def test_kuramoto_sivashinsky_against_a_general_solver():
    x, k = 16 * np.pi * np.arange(96) / 96, np.arange(49) / 8

    def tendency(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    start = np.cos(x / 8) + np.sin(5 * x / 8)
    exact = solve_ivp(tendency, (0, 2), start, rtol=1e-8).y[:, -1]
    assert_allclose(
        trajectory(dynamics.kuramoto_sivashinsky(96, 0.02), start, 100)[-1], exact, atol=2e-4
    )


@pytest.mark.parametrize("make", [lorenz96_twin, kuramoto_sivashinsky_twin])
def test_each_model_forecasts_its_truth_better_than_persistence(make):
    twin = make()
    states = twin.simulate(30, twin.network("clustered", 9)).forecast.values
    missed = trajectory(twin.model, states[0], 1)[0] - states[1]
    assert 0 < missed.std() < np.diff(states, axis=0).std() / 3


@pytest.mark.slow
def test_from_an_archive_to_a_fit_to_cycling_on_new_dates():
    twin = advection_twin()
    sites = twin.network("clustered", 24)
    archive, new = twin.simulate(1500, sites), twin.simulate(1000, sites, seed=1)
    data = {"truth": archive.truth, "forecast": archive.forecast, "sites": sites, "periodic": True}
    fit = bayes_reperr.fit(**data, model="spectral", form="gaussian", progress=False)
    states = archive.forecast.values
    Q = np.cov((states[1:] - states[:-1] @ twin.model.T).T)
    treatments = {
        kind: Treatment.from_fit(fit, sites["site"], kind) for kind in ("instrument", "corrected")
    }
    corrected, Ri = treatments["corrected"], treatments["instrument"].error
    rho = corrected.lag_one(Ri, states, archive.observations)
    treatments["augmented"] = corrected.persisting(Ri, rho)
    errors, ratios = [], []
    for treatment in treatments.values():
        run = kalman_filter(
            twin.model, 0 * states[0], np.cov(states.T), new.observations, treatment, model_error=Q
        )
        errors.append((run.analysis - new.forecast.values).std())
        ratios.append(run.consistency_ratio())
    assert errors[0] > errors[1] > errors[2]
    assert ratios[0] < 0.8
    assert ratios[2] == pytest.approx(1, abs=0.07)
