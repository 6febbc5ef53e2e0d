"""Posteriors from simulated archives, against the known values and against a conjugate posterior.

Against a known value, the archive is itself a Monte Carlo sample, so the error includes the
posterior's standard deviation.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.inference.sampling.draws import thin
from bayes_reperr.inference.sampling.sampler import Samples, sample
from bayes_reperr.inference.sampling.target import CHAINS
from bayes_reperr.inference.sampling.tree import to_tree
from bayes_reperr.models.stations import dense
from bayes_reperr.models.stations.protocol import MapDraw, Model
from bayes_reperr.models.stations.recorded import RecordedModel
from bayes_reperr.models.stations.spectral.reducer import SpectralReducer
from bayes_reperr.systems import GaussianSystem, example_b, example_c
from bayes_reperr.theory import ClosedForms, forecast_terms
from bayes_reperr.theory.observations import ForecastTerms
from bayes_reperr.validation.checks import CORRECTIONS, PARAMETERS, Check, Sampled, convergence

_DATES = 2000
_DRAWS = 1200


def dense_example(seed: int) -> Iterator[Check]:
    """Example B, with some map noise."""
    system = example_b().with_map_noise(0.3)
    truth, forecast = system.simulate(_DATES, seed=seed)
    data = dense.patterns(np.hstack([truth, forecast]), np.zeros(2))
    samples = sample(dense.target(data), seed=seed)
    draws = _derived(RecordedModel("", _DATES), samples, system, seed)
    yield convergence("dense, example B", samples)
    yield from _against_known("B, dense", draws, system)
    for name, value in _conjugate_means(data, system.network.instrument_error[0, 0]).items():
        label = f"B, dense: {name}, conjugate posterior mean"
        yield Sampled.from_chains(draws[name]).agrees(PARAMETERS, label, value)
    unresolved = (system.closed_forms().observation_error - system.network.instrument_error).item()
    label = "B, dense: variance of R_f"
    yield Sampled.variance_of(draws["R_f"]).agrees(PARAMETERS, label, 2 * unresolved**2 / _DATES)


def spectral_example(seed: int) -> Iterator[Check]:
    """Example C, with smoothing and some map noise."""
    system = example_c(beta=1 / 6, instrument_variance=0.1).with_map_noise(0.05)
    truth, forecast = system.simulate(_DATES, seed=seed)
    sources = ForecastSources(forecast, ReadOptions(periodic=True))
    archive, _ = training.of_fields(truth, sources, Notes())
    model = SpectralReducer("gaussian")(archive)
    samples = sample(model.targets[0], seed=seed)
    draws = _derived(model, samples, system, seed)
    yield convergence("spectral, example C", samples)
    yield from _against_known("C, spectral", draws, system)
    H, Hf, _ = system.network
    _, Z, S, _, noise = system.attractors
    innovation = np.r_[(H - Hf @ S)[0] @ Z, Hf[0] @ noise]
    label = "C, spectral: variance of the mean bias"
    width = innovation @ innovation / _DATES
    yield Sampled.variance_of(draws["mean bias"]).agrees(PARAMETERS, label, width)

    total = Sampled.with_spread(draws["row sum of S"])
    M, N = system.attractors.map.shape
    yield total.differs(CORRECTIONS, "C: with T = M/N, rows of S would sum to", np.sqrt(M / N))


def _first_entries(row: np.ndarray, terms: ClosedForms | ForecastTerms) -> dict[str, float]:
    return {
        "S": row[0],
        "row sum of S": row.sum(),
        "R_f": terms.observation_error[0, 0],
        "R*_f": terms.effective_error[0, 0],
        "mean bias": terms.expected_innovation[0],
        "bias slope": terms.bias_slope[0, 0],
        "P_fb": terms.forecast_bias_covariance[0, 0],
        "P_bb": terms.bias_covariance[0, 0],
    }


def _derived(
    model: Model, samples: Samples, system: GaussianSystem, seed: int
) -> dict[str, np.ndarray]:
    """Each quantity, (chain, draw)."""
    H, Hf, Ri = system.network
    rng = np.random.default_rng([seed, 2])
    rows = []
    for parameters in thin(to_tree([samples]), _DRAWS)[0]:
        draw = model.draw(parameters, rng)
        assert isinstance(draw, MapDraw)
        row = np.asarray(draw.fields(np.array([0]))["S_rows"])[0]
        rows.append(_first_entries(row, forecast_terms(draw.observed_by(csr_array(H)), Hf, Ri)))
    return {name: np.reshape([row[name] for row in rows], (CHAINS, -1)) for name in rows[0]}


def _against_known(
    label: str, draws: dict[str, np.ndarray], system: GaussianSystem
) -> Iterator[Check]:
    for name, value in _first_entries(system.attractors.map[0], system.closed_forms()).items():
        yield Sampled.with_spread(draws[name]).agrees(
            PARAMETERS, f"{label}: {name}, known value", value
        )


def _conjugate_means(data: dense.Patterns, instrument_variance: float) -> dict[str, float]:
    """Means under the normal-inverse-Wishart posterior of (x_1, x_2, x_f), where y sees x_1."""
    dates = data.count[0]
    units = np.outer(data.scale, data.scale)
    scatter = units * (dense.SCATTER * np.eye(3) + dates * data.covariance[0])
    freedom = 3 + 2 + dates
    (yy, _, yf), _, (_, _, ff) = scatter / (freedom - 4)
    # The marginal of (x_1, x_f) has one degree fewer, and its Schur complement keeps them all.
    unresolved = (scatter[0, 0] - scatter[0, 2] ** 2 / scatter[2, 2]) / (freedom - 3)
    return {
        "S": np.linalg.solve(scatter[:2, :2], scatter[:2, 2])[0],
        "R_f": instrument_variance + unresolved,
        "R*_f": instrument_variance + yy - ff,
        "mean bias": data.centre[0] - data.centre[2],
        "bias slope": yf / ff - 1,
        "P_fb": yf - ff,
        "P_bb": yy - unresolved - 2 * yf + ff,
    }
