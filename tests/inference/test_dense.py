import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import stats

import bayes_reperr
from bayes_reperr.models.stations import dense
from bayes_reperr.systems import example_b, terrain

pytestmark = pytest.mark.usefixtures("double_precision", "broadcasting")


def test_the_likelihood_by_patterns_equals_each_date_on_its_own():
    rng = np.random.default_rng(0)
    values, noise_sd = rng.normal(3, 2, (30, 4)), np.array([0.5, 0.2, 0])
    values[:, :3][rng.random((30, 3)) < 0.3] = np.nan
    data = dense.patterns(values, noise_sd)

    def both(seed):
        trace = handlers.trace(handlers.seed(dense.model, seed)).get_trace(data)
        m, Pt, S, c, Q = (trace[name]["value"] for name in ("truth_mean", "Pt", "S", "offset", "Q"))
        joint = np.block([[Pt + np.diag(noise_sd**2), Pt @ S.T], [S @ Pt, S @ Pt @ S.T + Q]])
        mean = np.r_[m, S @ m + c]
        by_date = [
            stats.multivariate_normal.logpdf(row[seen], mean[seen], joint[np.ix_(seen, seen)])
            for row, seen in zip(values, np.isfinite(values), strict=True)
        ]
        return np.array([trace["values"]["fn"].log_factor, sum(by_date)])

    assert_allclose(*(both(1) - both(2)), rtol=1e-8)


def test_the_prior_is_the_stated_inverse_wishart():
    """Kolmogorov-Smirnov at the 0.1% level, on the truth's variance and on the forecast's."""
    data = dense.patterns(np.random.default_rng(0).normal(size=(9, 3)), np.zeros(2))
    data = data._replace(scale=np.ones(3))
    draws = Predictive(dense.model, num_samples=3000)(jax.random.key(0), data)
    Pf = draws["S"] @ draws["Pt"] @ draws["S"].mT + draws["Q"]
    for variance in draws["Pt"][:, 1, 1], Pf[:, 0, 0]:
        assert (
            stats.kstest(variance, stats.invgamma(3 / 2, scale=dense.SCATTER / 2).cdf).pvalue > 1e-3
        )


@pytest.mark.slow
def test_a_noisy_and_partly_observed_truth_gives_the_known_law(tmp_path):
    """Within 4 posterior deviations. Ignoring the noise would put R_f out by 0.49."""
    system = example_b().with_map_noise(0.3)
    truth, forecast = system.simulate(3000, truth_noise_sd=0.7)
    truth = truth.where(np.random.default_rng(1).random(truth.shape) > 0.4)
    options = {"model": "dense", "truth_noise_sd": 0.7, "out": tmp_path / "fit"}
    bayes_reperr.fit(truth=truth, forecast=forecast, sites=system.sites, **options)
    fit = bayes_reperr.load(tmp_path / "fit")
    found = fit.operators
    for name, exact in {"Rf": system.closed_forms().observation_error, "S": 0.5}.items():
        sd = (found[f"{name}_upper"] - found[f"{name}_lower"]) / 3.29
        assert (abs(found[name] - exact) < 4 * sd).all()
        assert (sd < 0.05).all()
    assert fit.summary.held_out["fit"].cover == pytest.approx(0.9, abs=0.03)
    assert "Prior against posterior" in (tmp_path / "fit" / "report.html").read_text(
        encoding="utf-8"
    )


def test_a_large_system_is_refused():
    truth, forecast = terrain().simulate(40)
    with pytest.raises(bayes_reperr.InputError, match="up to 40"):
        bayes_reperr.fit(truth=truth, forecast=forecast, model="dense")
