"""Options that mean the same for a joint fit, and for one of observations anywhere, as for any."""

from dataclasses import replace

import cycling
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED
from numpy.testing import assert_allclose
from scipy.stats import norm

import bayes_reperr
from bayes_reperr import InputError
from bayes_reperr.api.diagnose import _fitted_error
from bayes_reperr.assimilation import Treatment
from bayes_reperr.inference.families.student import Student
from bayes_reperr.innovations import Innovations

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
JOINT = xr.load_datatree(STORED / "format-6/expected.nc")
LAYERED = {
    "background": JOINT["forecast"].to_dataset(),
    "predictors": JOINT["predictors"].to_dataset(),
}
LAYERED_OBS = JOINT["reports"].to_dataset().to_dataframe().reset_index(drop=True)
FIELD = xr.load_datatree(STORED / "format-7/expected.nc")["forecast"].to_dataset()["t"]


def load(name):
    return bayes_reperr.load(STORED / name)


def posterior_of_one_error(family, innovation, background_sd, error_sd):
    """The mean and the deviation of the background's error at one observation, by quadrature."""
    edges = np.linspace(-8, 8, 4001) * background_sd
    middles = (edges[1:] + edges[:-1]) / 2
    likelihood = -np.diff(family.error_probability(innovation - edges, error_sd))
    weights = likelihood * norm.pdf(middles / background_sd)
    mean = np.average(middles, weights=weights)
    return mean, np.sqrt(np.average((middles - mean) ** 2, weights=weights))


def test_a_joint_fit_takes_a_background_error_in_any_order():
    fit = load("format-6/grid")
    usual = bayes_reperr.assimilate(fit, obs=LAYERED_OBS, **LAYERED)
    Pf = fit.operators["Pf"]
    order = [3, 0, 5, 2, 4, 1]
    is_analysed = Pf["coarse_role"].values == "forecast"
    shuffled = Pf.isel(coarse_cell=order, coarse_cell_=order)
    for B in (shuffled, Pf.values, Pf.values[np.ix_(is_analysed, is_analysed)]):
        given = bayes_reperr.assimilate(fit, obs=LAYERED_OBS, background_error=B, **LAYERED)
        for name in ("analysis_t", "analysis_q", "analysis_sd_q"):
            assert_allclose(given[name], usual[name], rtol=1e-6)
    unlabelled = Pf.drop_vars(["coarse_variable", "coarse_role"])
    with pytest.raises(InputError, match="has no rows of t:500"):
        bayes_reperr.assimilate(fit, obs=LAYERED_OBS, background_error=unlabelled, **LAYERED)


def test_exact_observations_pin_the_true_state_of_a_joint_fit():
    fit = load("format-6/grid")
    obs = LAYERED_OBS[LAYERED_OBS["time"] == LAYERED_OBS["time"].min()]
    loose, tight = (
        bayes_reperr.assimilate(fit, obs=obs, true_state=True, instrument_sd=sd, **LAYERED)
        for sd in (100.0, 0.0)
    )
    station = fit.operators["x"].values[0]
    for row in obs.itertuples():
        at = {f"fine_{row.variable}_level": row.level, "fine_x": station}
        analysed = tight[f"true_analysis_{row.variable}"][0].interp(at)
        assert analysed.item() == pytest.approx(row.value, rel=1e-5)
    assert (tight["true_analysis_sd_t"][0] < loose["true_analysis_sd_t"][0]).all()


@pytest.mark.parametrize("variable", ["t", "q"])
def test_each_variable_of_a_joint_fit_is_analysed_under_its_own_family(variable):
    """The tolerance is over four Monte Carlo errors, at 400 effective draws of the 1600."""
    fit = load("format-6/sites")
    fit = replace(fit, _estimate=replace(fit._estimate, in_time=None))
    operators = fit.operators
    site = list(operators["variable"].values).index(variable)
    is_analysed = operators["coarse_role"].values == "forecast"
    H = operators["HGp"].values[site] * is_analysed
    error_sd = np.sqrt(operators["R_latent"].values[site, site])
    B = operators["Pf"] * error_sd**2 / (H @ operators["Pf"].values @ H)
    first = {name: fields.isel(time=[0]) for name, fields in LAYERED.items()}
    mean = bayes_reperr.predict(fit, first["background"], predictors=first["predictors"])["mean"]
    obs = mean.isel(site=[site]).to_dataframe("value").reset_index()
    obs = obs[["time", "station", "variable", "level", "value"]].rename(columns={"station": "site"})
    obs["value"] += 6 * error_sd
    result = bayes_reperr.assimilate(fit, obs=obs, background_error=B, **first).isel(site=site)
    family = fit._estimate.errors.family[site]
    expected, sd = posterior_of_one_error(family, 6 * error_sd, error_sd, error_sd)
    assert (result["innovation"] - result["residual"]).item() == pytest.approx(expected, abs=sd / 4)


def test_observations_anywhere_are_analysed_under_their_family():
    """Heavy tails discount an outlier. The tolerances are as above, and 15% on the deviation."""
    gaussian = load("format-7/anywhere")
    family = Student(3.0)
    estimate = gaussian._estimate
    heavy = replace(
        gaussian,
        _estimate=replace(estimate, posterior=replace(estimate.posterior, families=(family,))),
    )
    background = FIELD[:1]
    rows = pd.DataFrame(
        {"time": background["time"], "lat": FIELD["lat"][2].item(), "lon": FIELD["lon"][3].item()}
    )
    prediction = bayes_reperr.predict(gaussian, background, at=rows)
    error_sd = prediction["sd"].item()
    obs = rows.assign(value=prediction["mean"].item() + 6 * error_sd)
    prior = error_sd**2 * np.ones((FIELD[0].size, FIELD[0].size))
    blue, sampled = (
        bayes_reperr.assimilate(fit, background, obs, background_error=prior)
        for fit in (gaussian, heavy)
    )
    share = 1 - (blue["residual"] / blue["innovation"]).item()
    slope = np.sqrt(share / (1 - share))  # That of the observation on a uniform error.
    mean, sd = posterior_of_one_error(family, 6 * error_sd, slope * error_sd, error_sd)
    assert mean < 6 * error_sd * share / 2
    assert_allclose(sampled["analysis"] - background, mean / slope, atol=sd / slope / 4)
    assert_allclose(sampled["analysis_sd"], sd / slope, rtol=0.15)


@pytest.mark.parametrize("name", ["format-6/grid", "format-7/anywhere"])
def test_advice_takes_a_background_error(name):
    """A matrix with --background-sd is the same as one that has that size already."""
    fit = load(name)
    count = fit.operators.sizes["coarse_cell"]
    B = np.eye(count) + 0.5
    scaled = bayes_reperr.advise(fit, background_error=B, background_sd=0.3)
    given = bayes_reperr.advise(fit, background_error=0.3**2 * B / 1.5)
    assert_allclose(given.variances, scaled.variances, rtol=1e-3)
    assert "the one that you gave" in given.background
    assert not np.allclose(
        given.options["share"][:3], bayes_reperr.advise(fit).options["share"][:3]
    )


def test_advice_at_a_table_of_a_fits_own_sites_is_its_usual_advice():
    fit = load("format-5/sites")
    at = pd.DataFrame({"time": fit.held_out["time"].values[0], "site": fit.operators["site"]})
    pd.testing.assert_frame_equal(
        bayes_reperr.advise(fit, at=at).variances, bayes_reperr.advise(fit).variances
    )


def test_the_stations_of_a_fit_anywhere_give_a_treatment_and_a_diagnosis_its_operators(tmp_path):
    fit = load("format-7/anywhere")
    sites = fit.operators["site"].values[[4, 1]].tolist()
    chosen = fit.operators.sel(site=sites, site_=sites)
    treatment = Treatment.from_fit(fit, sites)
    assert_allclose(treatment.operator, chosen["HGp"], atol=1e-6)
    assert_allclose(treatment.error, chosen["R_predictive"], rtol=1e-6)
    bayes_reperr.export(fit, to="dapper", out=tmp_path / "obs.npz")
    with np.load(tmp_path / "obs.npz") as arrays:
        expected = (
            arrays["H"] @ FIELD[0].values.ravel()[cells_of(arrays["cells"])] + arrays["offset"]
        )
    assert_allclose(expected, bayes_reperr.predict(fit, FIELD[:1])["mean"][0], atol=1e-5)
    rows = pd.DataFrame({"site": sites, "cycle": 0, "x": [0.0, 1.0], "innovation": 0.0})
    names, root, _ = _fitted_error(fit, Innovations.of(rows))
    assert_allclose(
        root @ root.T, fit.operators["R_predictive"].sel(site=names, site_=names.values)
    )


@pytest.mark.parametrize("columns", [["site"], ["x"], ["site", "x"]])
def test_a_station_is_known_by_its_place_or_by_a_name_that_has_lost_its_zeros(columns):
    fit = load("format-5/sites")
    names = np.array([f"00{number}" for number in range(1, fit.operators.sizes["site"] + 1)])
    fit = replace(fit, operators=fit.operators.assign_coords(site=names, site_=names))
    background = xr.load_dataset(STORED / "format-5/expected.nc")["forecast"].rename("state")[:2]
    obs = bayes_reperr.predict(fit, background)["quantiles"][..., -1].to_dataframe("value")
    obs = obs.reset_index()
    usual = bayes_reperr.assimilate(fit, background, obs[["time", "site", "value"]])
    saved = obs.assign(site=obs["site"].astype(int))[["time", "value", *columns]]
    xr.testing.assert_identical(bayes_reperr.assimilate(fit, background, saved), usual)


def cells_of(positions):
    grid = FIELD[0].stack(cell=["lat", "lon"]).indexes["cell"]
    return grid.get_indexer(pd.MultiIndex.from_arrays(positions.T))


@pytest.mark.slow
def test_the_two_engines_are_compared_and_cycled_on_one_table():
    table = cycling.REPORTS.assign(forecast=cycling.INTERPOLATED.ravel())
    table = table[table["site"].isin(list("CDEFG")) & (table["time"] < cycling.DATES[160])]
    fits = {
        model: bayes_reperr.fit(obs=table, model=model, end="2001-04-30", progress=False)
        for model in ("sites", "anywhere")
    }
    ranked = bayes_reperr.compare(**fits)
    for model, fit in fits.items():
        assert ranked["log_score"][model] == pytest.approx(fit.scores["log_score"]["fit"], rel=1e-6)
    other = replace(
        fits["anywhere"],
        held_out=fits["anywhere"].held_out.assign(observed=lambda x: x["observed"] + 1),
    )
    with pytest.raises(InputError, match="scored on different observations"):
        bayes_reperr.compare(fits["sites"], other)
    methods = bayes_reperr.experiment(
        fits["anywhere"], forecast=table, obs=table, progress=False
    ).methods
    assert methods["analysis_rmse"]["corrected"] < methods["analysis_rmse"]["tuned_diagonal"]
