"""The default models, from the reading of a simulated archive to its operators.

Each posterior must be centred on the known value, and as wide as theory says an estimate from so
many dates must be. The widths come from the Fisher information, which no model computes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import stats
from scipy.integrate import quad

from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.inference import Inferred, infer
from bayes_reperr.models.stations.problem import problem_of
from bayes_reperr.systems import terrain
from bayes_reperr.systems.time_scales import SharedAndLocal
from bayes_reperr.validation.checks import CONTROLS, FITS, Check, Sampled, convergence

_DATES = 2000
_SITES = 4
_FREEDOM = 3
_ERROR_OF_TIME_SCALE = 2 * np.sqrt((1 + 0.95) / (1 - 0.95) / _DATES)
"""That of log (1 + r) / (1 - r), nearly, where a lag-one r of 0.95 is estimated from the dates."""
_MISSING = (0.65, 0.1, 0.1, 0.1)
_SYSTEM = terrain((2, 2), ratio=2).with_sites([3, 7, 11, 14])
_FORMS = _SYSTEM.closed_forms()
_RF = _FORMS.observation_error
_RI = _SYSTEM.network.instrument_error[0, 0]


class _Draws(NamedTuple):
    """Draws at the first site, (chain, draw). The bias is less its known value."""

    Rf: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, inferred: Inferred) -> "_Draws":
        traces = inferred.posterior.children["derived"].dataset.isel(site=0)
        known = _FORMS.bias(inferred.estimate.forecast_mean)[0]
        return cls(
            traces["representation_sd"].values ** 2 + _RI, traces["bias_offset"].values - known
        )


def grid(seed: int) -> Iterator[Check]:
    """The instrument error is given and not observed, so it adds no uncertainty."""
    truth, forecast = _SYSTEM.simulate(_DATES, seed=seed)
    notes = Notes()
    archive, _ = training.of_fields(truth, ForecastSources(forecast), notes)
    network = ReadOptions().network(_SYSTEM.sites, archive.fine, archive.coarse, notes)
    inferred = infer(problem_of(ModelSpec("grid"), archive, network, seed, notes), seed=seed)
    draws = _Draws.of(inferred)
    unresolved = _RF[0, 0] - _RI
    yield from _checks("grid", inferred, _RF[0, 0], 2 * unresolved**2 / _DATES, unresolved / _DATES)
    yield Sampled.with_spread(draws.Rf).differs(CONTROLS, "grid: R_f = R_i", _RI)
    wide = Sampled.variance_of(2 * draws.Rf)
    yield wide.differs(CONTROLS, "grid: a posterior twice as wide", 2 * unresolved**2 / _DATES)


def sites(seed: int) -> Iterator[Check]:
    inferred = _fit(_errors(seed), seed)
    draws = _Draws.of(inferred)
    variances = _least_variances(np.ones((_DATES, _SITES), bool))
    yield from _checks("sites", inferred, _RF[0, 0], *variances)
    star = _FORMS.effective_error[0, 0]
    yield Sampled.with_spread(draws.Rf).differs(CONTROLS, "sites: R_f = R*_f", star)
    wide = Sampled.variance_of(2 * draws.bias)
    yield wide.differs(CONTROLS, "sites: a posterior twice as wide", variances[1])


def sites_with_gaps(seed: int) -> Iterator[Check]:
    present = np.random.default_rng([seed, 8]).random((_DATES, _SITES)) > _MISSING
    inferred = _fit(np.where(present, _errors(seed), np.nan), seed)
    of_Rf, of_bias = _least_variances(present)
    size = _Draws.of(inferred).Rf.mean() / _RF[0, 0]  # So few dates leave this in doubt.
    yield from _checks("sites with gaps", inferred, _RF[0, 0], size**2 * of_Rf, size * of_bias)
    label = "sites with gaps: as sure as if there were none"
    width = _RF[0, 0] / _DATES
    yield Sampled.variance_of(_Draws.of(inferred).bias).differs(CONTROLS, label, width)


def student(seed: int) -> Iterator[Check]:
    """Independent errors. The bias is as uncertain as an estimate by normal scores."""
    distribution = stats.t(_FREEDOM)
    inferred = _fit(distribution.rvs((_DATES, _SITES), random_state=seed), seed, "student")
    slope = quad(lambda z: distribution.pdf(distribution.ppf(stats.norm.cdf(z))), -7, 7)[0]
    yield from _checks("student", inferred, distribution.var(), None, slope**-2 / _DATES)
    freedom = Sampled.with_spread(inferred.samples[-1].draws["degrees_of_freedom"])
    yield freedom.agrees(FITS, "student: degrees of freedom, known value", _FREEDOM)
    yield freedom.differs(CONTROLS, "student: nearly Gaussian tails", 10)
    width = Sampled.variance_of(_Draws.of(inferred).bias)
    yield width.differs(
        CONTROLS, "student: no surer than least squares", distribution.var() / _DATES
    )


def time_scales(seed: int) -> Iterator[Check]:
    """Sites share a slow error under white ones. Its time scale is inferred, and so unsure."""
    system = SharedAndLocal(sites=8)
    name = "mixed time scales"
    obs = system.table(*(simulated := system.simulate(_DATES, seed)))
    archive, network, _ = training.at_sites(obs, ForecastSources(simulated[0]), notes := Notes())
    inferred = infer(problem_of(ModelSpec("sites"), archive, network, seed, notes), seed=seed)
    traces = inferred.posterior.children["derived"].dataset.isel(site=0)
    Rf = traces["representation_sd"].values ** 2
    bias = traces["bias_offset"].values
    yield convergence(f"{name}, the error", inferred.samples[0])
    yield Sampled.with_spread(Rf).agrees(FITS, f"{name}: R_f, known value", system.lagged(0)[0, 0])
    known = system.bias(inferred.estimate.forecast_mean)[0]
    yield Sampled.with_spread(bias).agrees(FITS, f"{name}: the bias, known value", known)

    variance, error = Sampled.variance_of(bias)
    width = Sampled(np.log(variance), np.hypot(error / variance, _ERROR_OF_TIME_SCALE))
    exact = system.variance_of_mean(_DATES)
    white = system.lagged(0)[0, 0] / _DATES
    yield width.agrees(FITS, f"{name}: log variance of the bias", np.log(exact))
    yield width.differs(CONTROLS, f"{name}: as sure as with white errors", np.log(white))
    lag_one = _interval(inferred.operators.isel(site=0).sel(lag=1), "lag_correlation")
    known = system.lagged(1)[0, 0] / system.lagged(0)[0, 0]
    yield lag_one.agrees(FITS, f"{name}: lag-one correlation, known value", known)


def _interval(operators: xr.Dataset, name: str) -> Sampled:
    return Sampled.from_interval(
        *(operators[name + end].item() for end in ("", "_lower", "_upper"))
    )


def _errors(seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 9]).multivariate_normal(np.zeros(_SITES), _RF, _DATES)


def _fit(errors: np.ndarray, seed: int, family: str = "gaussian") -> Inferred:
    """A fit to observations that have these errors about their mean given the forecast."""
    truth, forecast = _SYSTEM.simulate(_DATES, seed=seed)
    obs = _SYSTEM.reports(truth).assign(value=(_expected(forecast) + errors).ravel()).dropna()
    archive, network, _ = training.at_sites(obs, ForecastSources(forecast), notes := Notes())
    spec = ModelSpec("sites", family=family)
    return infer(problem_of(spec, archive, network, seed, notes), seed=seed)


def _expected(forecast: xr.DataArray) -> np.ndarray:
    states = forecast.values.reshape(_DATES, -1)
    return np.array([_SYSTEM.network.forecast_operator @ x + _FORMS.bias(x) for x in states])


def _checks(
    name: str, inferred: Inferred, Rf: float, of_Rf: float | None, of_bias: float
) -> Iterator[Check]:
    draws = _Draws.of(inferred)
    slope = inferred.operators.isel(site=0, coarse_cell=0)
    yield from (convergence(f"{name}, {part.target.name}", part) for part in inferred.samples)
    yield Sampled.with_spread(draws.Rf).agrees(FITS, f"{name}: R_f, known value", Rf)
    yield Sampled.with_spread(draws.bias).agrees(FITS, f"{name}: error of the bias", 0)
    known = _FORMS.corrected_operator[0, 0]
    yield _interval(slope, "HGp").agrees(FITS, f"{name}: H G_p, known value", known)
    for what, chains, variance in (("R_f", draws.Rf, of_Rf), ("the bias", draws.bias, of_bias)):
        if variance:
            yield Sampled.variance_of(chains).agrees(FITS, f"{name}: variance of {what}", variance)


def _least_variances(present: np.ndarray) -> tuple[float, float]:
    """The Cramer-Rao bounds for the first site's R_f and mean, from the observations present."""
    rows, columns = np.tril_indices(_SITES)
    changes = np.eye(_SITES)[rows, :, None] * np.eye(_SITES)[columns, None, :]
    changes = np.maximum(changes, changes.mT)
    of_mean = np.zeros((_SITES, _SITES))
    of_covariance = np.zeros((len(rows), len(rows)))
    for seen, dates in zip(*np.unique(present, axis=0, return_counts=True), strict=True):
        precision = np.linalg.pinv(_RF * np.outer(seen, seen))
        of_mean += dates * precision
        of_covariance += dates / 2 * np.einsum("aij,bji->ab", *2 * [precision @ changes])
    return np.linalg.inv(of_covariance)[0, 0], np.linalg.inv(of_mean)[0, 0]
