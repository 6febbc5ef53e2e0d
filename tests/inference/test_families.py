"""Whole fits under each family, on archives drawn without the package."""

from functools import cache

import numpy as np
import pytest
from builders import ERRORS, expected, network_pair, reports, run
from numpy.testing import assert_allclose
from scipy import stats

import bayes_reperr
from bayes_reperr.archive import training
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.assimilation import gain_form
from bayes_reperr.inference.families.gross import Gross
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.models.stations.family_choice import choose
from bayes_reperr.models.stations.problem import estimate_of
from bayes_reperr.report.page import render

DATES = 900
FORECAST, NOISE = network_pair(DATES)
MEAN, SD = expected(FORECAST), np.sqrt(ERRORS.diagonal())
LEVEL = (MEAN - MEAN.mean(axis=0)) / MEAN.std(axis=0)
SPOILED = np.random.default_rng(1).random(NOISE.shape) < 0.05
WILD = np.random.default_rng(2).uniform(-15, 15, NOISE.shape)
GAPS = np.where(np.random.default_rng(3).random(NOISE.shape) < 0.1, np.nan, 0)
RAIN = (FORECAST + 5).clip(0)
ARCHIVES = {
    "gaussian": (FORECAST, MEAN + NOISE),
    "student": (FORECAST, MEAN + SD * stats.t.ppf(stats.norm.cdf(NOISE / SD), 4)),
    "gross": (FORECAST, MEAN + np.where(SPOILED, WILD, NOISE)),
    "lognormal": (np.exp(FORECAST / 3), np.exp((MEAN + NOISE) / 3)),
    "censored": (RAIN**2.5 / 10, (expected(RAIN) - 4 + NOISE).clip(0) ** 2.5 + GAPS),
    "variance": (FORECAST, MEAN + NOISE * np.exp(0.3 * LEVEL)),
}


@cache
def fitted(archive, family):
    forecast, values = ARCHIVES[archive]
    options = {"variance": ["gradient", "level"]} if family == "variance" else {"family": family}
    fit = bayes_reperr.fit(
        obs=reports(forecast, values), forecast=forecast, progress=False, **options
    )
    assert fit.converged
    return fit


@pytest.mark.parametrize(
    ("family", "name", "exact", "widest"),
    [
        ("student", "degrees_of_freedom", 4, 0.5),
        ("gross", "gross_share", 0.05, 0.006),
        ("censored", "power", 0.4, 0.015),
        ("variance", "variance_slope", [0, 0.6], 0.08),
    ],
)
@pytest.mark.slow
def test_parameters_are_recovered(family, name, exact, widest):
    """To 3.5 posterior deviations, which must themselves be small."""
    draws = fitted(family, family).posterior["posterior"][name].values
    assert (abs(draws.mean(axis=(0, 1)) - exact) < 3.5 * draws.std(axis=(0, 1))).all()
    assert (draws.std(axis=(0, 1)) < widest).all()


@pytest.mark.parametrize("family", list(ARCHIVES)[1:])
@pytest.mark.slow
def test_the_generating_family_wins_and_the_gaussian_fit_points_to_it(family, tmp_path):
    own, gaussian = fitted(family, family), fitted(family, "gaussian")
    table = bayes_reperr.compare(gaussian, own)
    score, rival = table.attrs["ranked_by"], table.loc["1: sites"]
    assert table.index[0].startswith("2: ")
    assert rival[f"{score}_difference"] > 2.5 * rival[f"{score}_error"]
    assert (score == "crps") == (family == "censored") == np.isnan(rival["log_score"])
    assert ("--variance level" if family == "variance" else f"--family {family}") in repr(gaussian)

    # Quantiles hold to 4 binomial errors, for values that count as half independent.
    bayes_reperr.save(own, tmp_path / "fit")
    (forecast, values), levels = ARCHIVES[family], np.array([0.7, 0.9, 0.99])
    found = bayes_reperr.predict(tmp_path / "fit", forecast, quantiles=levels)["quantiles"].values
    error = 4 * np.sqrt(2 * levels * (1 - levels) / values.size)
    values, found = values[np.isfinite(values), None], found[np.isfinite(values)]
    assert ((values < found).mean(axis=0) < levels + error).all()
    assert ((values <= found).mean(axis=0) > levels - error).all()

    loss = bayes_reperr.load(tmp_path / "fit").blue_loss()
    assert loss.loc["log score", "difference"] > 0
    assert loss.loc["90% cover", "sampled"] == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student", "gross"])
def test_gaussian_data_give_the_gaussian_answer(family):
    """To half a posterior deviation; and the family is not better by two standard errors."""
    own, gaussian = fitted("gaussian", family), fitted("gaussian", "gaussian")
    for name in ("Rf", "HGp", "bias_offset"):
        sd = (gaussian.operators[f"{name}_upper"] - gaussian.operators[f"{name}_lower"]) / 3.29
        assert (abs(own.operators[name] - gaussian.operators[name]) < 0.5 * sd).all()
    row = bayes_reperr.compare(gaussian, own).loc["1: sites"]
    assert row["log_score_difference"] <= 2 * row["log_score_error"]
    assert abs(own.blue_loss().loc["mean squared error", "difference"]) < 0.03
    assert not any(check.failed for check in gaussian.summary.checks.values())


@pytest.mark.slow
def test_gross_errors_are_found_and_kept_out_of_rf(tmp_path):
    clean, robust, naive = (
        fitted(*pair).operators["Rf"].values.diagonal()
        for pair in (("gaussian", "gaussian"), ("gross", "gross"), ("gross", "gaussian"))
    )
    assert_allclose(robust, clean, rtol=0.1)
    # The default screening takes out most of the 3.75 that they add, but not the small ones.
    assert (naive > 1.1 * clean).all()
    assert (naive < clean + 1).all()
    probability = fitted("gross", "gross").gross_probability.values
    assert probability[SPOILED & (abs(WILD) > 6)].min() > 0.95
    assert probability[~SPOILED].mean() < 0.02
    bayes_reperr.export(fitted("gross", "gross"), to="csv", out=tmp_path / "tables")
    assert (
        len((tmp_path / "tables" / "gross_probability.csv").read_text().splitlines()) == DATES + 1
    )


def test_one_typo_sways_neither_the_cycle_nor_the_width():
    values = ARCHIVES["gross"][1].copy()
    values[5, 0] = 812.3
    needs = Needs(has_outliers=lambda _: True)
    obs = reports(FORECAST, values)
    archive, network, _ = training.at_sites(obs, ForecastSources(FORECAST), Notes(), needs)
    estimate = estimate_of(
        archive, lambda _: None, Cycles.over(["seasonal"], archive.dates), Gross()
    )
    assert (
        abs(estimate.truth_cycle - estimate.forecast_cycle @ network.forecast_operator.T).max()
        < 0.3
    )
    assert Gross().widened(values - MEAN, SD).half_width == pytest.approx(15, rel=0.15)


@pytest.mark.slow
def test_rain_is_never_negative_and_keeps_its_dependence():
    """The latent correlations are those of the errors, to 4 standard errors of 300 wet dates."""
    fit, (forecast, values) = fitted("censored", "censored"), ARCHIVES["censored"]
    found = bayes_reperr.predict(fit, forecast, quantiles=[0.001, 0.5])
    assert found["quantiles"].min() == 0
    with pytest.warns(bayes_reperr.DataWarning, match="taken as zero"):
        assert (
            bayes_reperr.predict(fit, 0 * forecast[:1] - 1e-12)["probability_of_zero"].min() > 0.9
        )
    dry = (values == 0).sum() / np.isfinite(values).sum()
    assert found["probability_of_zero"].mean() == pytest.approx(dry, abs=0.02)
    Rf = fit.operators["Rf"].values
    correlation = Rf / np.sqrt(np.outer(*2 * [Rf.diagonal()]))
    assert_allclose(correlation.diagonal(1), (ERRORS / np.outer(SD, SD)).diagonal(1), atol=0.15)


@pytest.mark.slow
def test_rf_is_the_average_of_rf_given_the_state():
    fit = fitted("variance", "variance")
    found = bayes_reperr.predict(fit, FORECAST, covariance=True)
    assert_allclose(found["covariance"].mean("time"), fit.operators["R_predictive"], atol=0.01)
    assert_allclose(found["covariance"].values.diagonal(0, 1, 2), found["sd"] ** 2, rtol=1e-6)
    assert np.median(abs(found["sd"] / (SD * np.exp(0.3 * LEVEL)) - 1)) < 0.05


@pytest.mark.filterwarnings("ignore:observations .* over 6 deviations")
@pytest.mark.slow
def test_assimilate_discounts_gross_errors():
    """Its errors are smaller than a Gaussian fit's, and of the size that it states, to 20%."""
    forecast, values = (part[:150] for part in ARCHIVES["gross"])
    given = 0 * forecast, reports(forecast, values)
    own, plain = (
        bayes_reperr.assimilate(fitted("gross", f), *given) for f in ("gross", "gaussian")
    )
    error = ((own["analysis"] - forecast) ** 2).mean().item()
    assert error < ((plain["analysis"] - forecast) ** 2).mean()
    assert (own["analysis_sd"] ** 2).mean() == pytest.approx(error, rel=0.2)


@pytest.mark.slow
def test_a_lognormal_analysis_is_blue_in_logarithms():
    """To 5 Monte Carlo errors of a median of 1600 draws. A date with no reports is untouched."""
    fit, (forecast, values) = fitted("lognormal", "lognormal"), ARCHIVES["lognormal"]
    with pytest.warns(bayes_reperr.DataWarning, match="left as the background"):
        found = bayes_reperr.assimilate(fit, 1.2 * forecast[:2], reports(forecast[:1], values[:1]))
    H, Hf, R, B, bias, mean = (
        fit.operators[name].values
        for name in ("HGp", "Hf", "R_predictive", "Pf", "bias_offset", "forecast_mean")
    )
    y = np.log(values[0]) - bias - (Hf - H) @ mean
    exact = gain_form(np.log(1.2 * forecast[0].values), B, H, R, y)
    miss = (np.log(found["analysis"][0]) - exact.mean) / np.sqrt(exact.covariance.diagonal())
    assert (abs(miss) < 5 * 1.25 / 40).all()
    v = exact.covariance.diagonal()
    spread = np.exp(exact.mean) * np.sqrt(np.exp(2 * v) - 2 * np.exp(v / 2) + 1)
    assert_allclose(found["analysis_sd"][0], spread, rtol=0.12)
    assert_allclose(found["analysis"][1], 1.2 * forecast[1])


@pytest.mark.slow
def test_compare_says_why_a_log_score_is_absent(tmp_path, capsys):
    for family in ("gaussian", "censored"):
        bayes_reperr.save(fitted("censored", family), tmp_path / family)
    folders = tmp_path / "gaussian", tmp_path / "censored"
    assert "Ranked by CRPS" in run(capsys, "compare", *folders)[1]
    assert '"log_score": null' in run(capsys, "compare", *folders, "--json")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "cauchy"}, "no family 'cauchy'. Choose from: gaussian, student"),
        ({"family": "lognormal"}, "only positive values.*censored family takes zeros"),
        ({"family": "censored"}, "no negative values.*gaussian, student and gross take any"),
        (
            {"family": "student", "model": print},
            "with your model, since that states its own errors",
        ),
        ({"family": "gross", "variance": "level"}, "gross is not supported with --variance, since"),
        ({"family": "censored", "cycles": "seasonal"}, "not supported with --cycles"),
        ({"variance": "wind"}, "cannot depend on 'wind'"),
        ({"regimes": 2}, "--regimes is not supported with --obs"),
        ({"regimes": 0}, "from 1 to 8"),
        ({"map": "cubic"}, "no map 'cubic'"),
    ],
)
def test_what_is_not_supported_is_named(options, message):
    with pytest.raises(bayes_reperr.InputError, match=message):
        bayes_reperr.fit(obs=reports(FORECAST, MEAN + NOISE), forecast=FORECAST, **options)


@pytest.mark.slow
def test_a_forecast_outside_the_range_is_refused():
    with pytest.raises(bayes_reperr.InputError, match="in the forecast are not"):
        bayes_reperr.predict(fitted("lognormal", "lognormal"), FORECAST)


@pytest.mark.parametrize(
    ("archive", "family", "variance"),
    [("gaussian", "gaussian", []), ("student", "student", []), ("variance", "gaussian", ["level"])],
)
@pytest.mark.slow
def test_auto_takes_the_generating_law(archive, family, variance):
    forecast, values = ARCHIVES[archive]
    found = training.at_sites(reports(forecast, values), ForecastSources(forecast), Notes())
    spec = choose(ModelSpec("sites", family="auto"), *found[:2], seed=0).spec
    assert (spec.family, list(spec.variance)) == (family, variance)


@pytest.mark.slow
def test_a_fit_with_auto_is_that_of_the_family_chosen():
    forecast, values = ARCHIVES["lognormal"]
    fit = bayes_reperr.fit(
        obs=reports(forecast, values), forecast=forecast, family="auto", progress=False
    )
    assert "the fit took --family lognormal, which gained" in repr(fit)
    assert_allclose(fit.operators["Rf"], fitted("lognormal", "lognormal").operators["Rf"])


@pytest.mark.parametrize("family", list(ARCHIVES)[1:])
@pytest.mark.slow
def test_every_family_takes_reports_and_updates(family):
    """The errors are white, so reports change next to nothing. Half the archive comes again."""
    fit, (forecast, values) = fitted(family, family), ARCHIVES[family]
    scores = fit.forward_scores
    assert scores["log_score"]["with_reports"] == pytest.approx(
        scores["log_score"]["fit"], abs=0.02
    )
    later = forecast[:450].assign_coords(time=forecast["time"][:450] + np.timedelta64(DATES, "D"))
    obs = reports(later, values[:450]).dropna()
    aided = bayes_reperr.predict(fit, later, obs=obs, covariance=True)
    assert_allclose(np.median(aided["sd"] / bayes_reperr.predict(fit, later)["sd"]), 1, atol=0.05)
    new = bayes_reperr.update(fit, forecast=later, obs=obs, progress=False)
    assert_allclose(
        new.operators["representation_sd"], fit.operators["representation_sd"], rtol=0.05
    )
    assert "with_reports" in new.forward_scores.index
    assert render(new)
