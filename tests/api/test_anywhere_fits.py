"""Whole fits to reports anywhere, and answers at new places from fits of any model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import STORED, run
from numpy.testing import assert_allclose
from scipy.sparse import coo_array, random_array
from scipy.spatial.distance import cdist
from scipy.stats import norm

import bayes_reperr
from bayes_reperr import DataWarning, InputError
from bayes_reperr.assimilation import gain_form
from bayes_reperr.inference.analysis.backgrounds import gaspari_cohn
from bayes_reperr.inference.analysis.tapered import Tapered
from bayes_reperr.models.anywhere import operators
from bayes_reperr.systems import Swaths

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")]
WORLD = Swaths(40, spacing=2.0)
TABLE = pd.concat(
    [WORLD.swaths(100), WORLD.stations(20), WORLD.stations(4, drift=0.05)], ignore_index=True
)
LATER = TABLE["time"] >= "2024-01-08"
TEST = TABLE[LATER].sample(frac=1, random_state=0)


def factor(found):
    where = found["R_whitening_row"], found["R_whitening_column"]
    return coo_array((found["R_whitening"], where), (found.sizes["report"],) * 2).toarray()


def cover(found, table):
    return np.mean(abs(table["value"].values - found["mean"]) < norm.ppf(0.95) * found["sd"])


@pytest.fixture(scope="module", autouse=True)
def coarse_maps():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "_MAP_POINTS", 800)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("anywhere")
    WORLD.forecast.to_netcdf(folder / "forecast.nc")
    options = {"instrument_sd": WORLD.instrument_sd, "out": folder / "fit", "progress": False}
    bayes_reperr.fit(obs=TABLE[~LATER], forecast=WORLD.forecast, **options)
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return bayes_reperr.load(folder / "fit")


def test_the_maps_are_the_known_ones(fit, folder):
    """Their errors are about 0.2 and 5%, where the true ones vary by 0.4 and 20%."""
    maps = fit.operators.isel(map_layer=0)
    places = np.meshgrid(maps["map_lat"], maps["map_lon"], indexing="ij")
    exact = {"bias": WORLD.bias(*places), "representation_sd": WORLD.representation_sd(*places)}
    mean = WORLD.forecast[:29].mean("time").interp(lat=maps["map_lat"], lon=maps["map_lon"])
    exact["bias"] += WORLD.slope * (mean.values - WORLD.climate(places[0]))
    assert fit.converged
    assert np.sqrt(np.mean((maps["bias_map"] - exact["bias"]) ** 2)) < 0.65 * exact["bias"].std()
    assert (
        np.sqrt(np.mean(np.log(maps["representation_sd_map"] / exact["representation_sd"]) ** 2))
        < 0.1
    )
    assert maps["correlation_length_map"].median() == pytest.approx(2.15 * WORLD.length, rel=0.25)
    for name, values in exact.items():
        assert (
            np.mean((maps[f"{name}_map_lower"] < values) & (values < maps[f"{name}_map_upper"]))
            > 0.7
        )
    assert "Correlation length" in (folder / "fit" / "report.html").read_text(encoding="utf-8")


def test_the_corrected_operator_has_the_known_slope(fit):
    assert fit.operators.sizes["site"] == 20
    assert_allclose(fit.operators["Hf"].sum("coarse_cell"), 1)
    assert fit.operators["HGp"].sum("coarse_cell").mean() == pytest.approx(
        1 + WORLD.slope, abs=0.025
    )


def test_predict_at_a_table(folder, capsys):
    """The cover of 1400 correlated reports has an error of 1.3%, and the whitened variance 4%."""
    TEST.drop(columns="value").to_csv(folder / "rows.csv", index=False)
    files = (
        "--forecast",
        folder / "forecast.nc",
        "--at",
        folder / "rows.csv",
        "--out",
        folder / "at.nc",
    )
    assert run(capsys, "predict", folder / "fit", *files, "--covariance")[0] == 0
    found = xr.load_dataset(folder / "at.nc")
    W, times = factor(found), TEST["time"].values
    assert_allclose(found["lat"], TEST["lat"])
    assert 0.86 < cover(found, TEST) < 0.94
    assert np.var(W @ (TEST["value"] - found["mean"].values)) == pytest.approx(1, abs=0.13)
    assert not W[times[:, None] != times].any()
    assert np.linalg.slogdet(W)[1] == pytest.approx(np.log(W.diagonal()).sum())
    assert_allclose(np.linalg.inv(W.T @ W).diagonal(), found["sd"] ** 2, rtol=0.01)


def test_only_strictly_earlier_reports_inform_a_row(fit):
    rows = TEST[TEST["time"] == "2024-01-09"]
    spoiled = TABLE.assign(value=TABLE["value"] + 3 * (TABLE["time"] >= "2024-01-09"))
    alone, aided, same = (
        bayes_reperr.predict(fit, WORLD.forecast, at=rows, obs=obs)
        for obs in (None, TABLE, spoiled)
    )
    xr.testing.assert_allclose(aided, same)
    assert (aided["sd"] < alone["sd"]).all()


def test_far_from_all_data_and_outside_the_forecast(fit):
    wider = Swaths(40, lon=(-10, 60), spacing=2.0).forecast
    rows = pd.DataFrame({"time": "2024-01-09", "lat": 45, "lon": [5, 55, 120]})
    with pytest.warns(DataWarning) as said:
        found = bayes_reperr.predict(fit, wider, at=rows, covariance=True)
    assert any("rows are far from all the data" in str(one.message) for one in said)
    assert found["sd"][1] > found["sd"][0]
    assert (np.isnan(found["mean"]) == ~factor(found).any(axis=0)).all()
    assert np.isnan(found["mean"][2])


def test_its_stations_by_name_by_place_and_as_new_sites(fit, tmp_path):
    stations = TEST[
        TEST["site"].str.startswith("S", na=False) & (TEST["time"] == "2024-01-09")
    ].sort_values("site")
    found = bayes_reperr.predict(fit, WORLD.forecast, covariance=True).sel(time="2024-01-09T00")
    for columns in (["time", "site"], ["time", "lat", "lon"]):
        rows = bayes_reperr.predict(fit, WORLD.forecast, at=stations[columns], covariance=True)
        assert_allclose(rows["mean"], found["mean"])
        assert_allclose(
            np.linalg.inv(factor(rows).T @ factor(rows)), found["covariance"], atol=1e-9
        )
    sites = stations.assign(site="new " + stations["site"], lat=stations["lat"] + 0.01)
    bayes_reperr.save(fit.at_sites(sites[["site", "lat", "lon"]]), tmp_path / "moved")
    moved = bayes_reperr.load(tmp_path / "moved")
    assert list(bayes_reperr.predict(moved, WORLD.forecast)["site"].values) == list(sites["site"])


def test_past_a_size_the_operators_are_sparse(fit, monkeypatch, tmp_path):
    monkeypatch.setattr(operators, "MOST_DENSE", 5)
    monkeypatch.setattr(operators, "_MOST_DENSE_ENTRIES", 5)
    moved = fit.at_sites(fit.operators[["lat", "lon"]].to_dataframe().reset_index())
    for name, dense in (("Rf_whitening", "Rf"), ("HGp_sparse", "HGp")):
        entries, row, column = (
            moved.operators[name + end].values for end in ("", "_row", "_column")
        )
        W = coo_array((entries, (row, column))).toarray()
        assert_allclose(
            np.linalg.inv(W.T @ W) if dense == "Rf" else W, fit.operators[dense], atol=1e-8
        )
    bayes_reperr.export(moved, to="csv", out=tmp_path / "tables")
    assert {"maps.csv", "HGp_sparse.csv", "Rf_whitening.csv"} <= {
        path.name for path in (tmp_path / "tables").iterdir()
    }


def test_the_analysis_is_blue_with_the_fits_operator(fit):
    """The operator comes from predictions at shifted backgrounds, and B from an ensemble."""
    background, rng = WORLD.forecast.isel(time=[32]).astype(float), np.random.default_rng(0)
    obs = WORLD.reports(np.full(12, 32), rng.uniform(40, 50, 12), rng.uniform(0, 10, 12))
    members = xr.concat(
        [WORLD.forecast[i].drop_vars("time") for i in range(0, 30, 6)], "member"
    ).astype(float)
    root = (members - members.mean("member")).values.reshape(5, -1).T / 2
    at = bayes_reperr.predict(fit, background, at=obs, covariance=True)
    shifted = (
        bayes_reperr.predict(fit, background + one.reshape(background.shape), at=obs)
        for one in root.T
    )
    H, W = np.transpose([one["mean"] - at["mean"] for one in shifted]), factor(at)
    exact = gain_form(
        np.zeros(5), np.eye(5), H, np.linalg.inv(W.T @ W), obs["value"].values - at["mean"].values
    )
    found = bayes_reperr.assimilate(fit, background, obs, ensemble=members)
    assert_allclose((found["analysis"] - background).values.ravel(), root @ exact.mean, atol=1e-6)
    assert_allclose(
        found["analysis_sd"].values.ravel() ** 2,
        (root @ exact.covariance * root).sum(axis=1),
        atol=1e-6,
    )


def test_tiles_give_the_dense_analysis():
    rng = np.random.default_rng(0)
    places, root, y = rng.random((1200, 2)), rng.normal(size=(1200, 3)), rng.normal(size=20)
    H = random_array((20, 1200), density=0.003, rng=rng, format="csr")
    B = root @ root.T * gaspari_cohn(cdist(places, places), 0.2)
    exact = gain_form(np.zeros(1200), B, H.toarray(), np.eye(20), y)
    tapered = Tapered(places, [0.2])
    precision = np.linalg.inv(tapered.seen_by(root, H) + np.eye(20))
    increment, sd = tapered.update(root, H, precision @ y, precision)
    assert_allclose(increment, exact.mean, atol=1e-10)
    assert_allclose(sd**2, exact.covariance.diagonal())


def test_swaths_correct_a_stale_background(fit):
    truth = WORLD.forecast[30:34]
    stale = truth.copy(data=WORLD.forecast[20:24].values)
    found = bayes_reperr.assimilate(fit, stale, TEST)
    assert (found["analysis"] - truth).std() < 0.75 * (stale - truth).std()
    assert found["residual"].std() < 0.75 * found["innovation"].std()


def test_an_experiment_learns_from_the_fits_own_dates_and_scores_the_rest(fit):
    found = bayes_reperr.experiment(fit, forecast=WORLD.forecast, obs=TABLE, progress=False)
    error = found.methods["analysis_rmse"]
    assert found.by_date["time"].values[0] == np.datetime64("2024-01-08")
    assert error["full"] == error["corrected"] < error["tuned_diagonal"] < found.climatology_rmse
    assert any("tuned on the fit's last dates" in limit for limit in found.limits)


def test_an_update_agrees_with_a_fit_of_the_whole(fit):
    """To a tenth of the errors' deviation. The same reports again change nothing."""
    options = {"forecast": WORLD.forecast, "progress": False}
    table = TABLE.assign(site=TABLE["site"].mask(LATER & (TABLE["site"] == "B0001"), "B9"))
    updated = bayes_reperr.update(fit, obs=table, **options)
    whole = bayes_reperr.fit(obs=table, instrument_sd=WORLD.instrument_sd, **options)
    old, new, exact = (
        bayes_reperr.predict(one, WORLD.forecast, at=TEST) for one in (fit, updated, whole)
    )
    assert (new["mean"] - exact["mean"]).std() < min(0.1, 0.6 * (old["mean"] - exact["mean"]).std())
    assert (new["sd"] / exact["sd"]).mean() == pytest.approx(1, abs=0.03)
    assert updated.summary.sizes.reports == len(TABLE)
    assert bayes_reperr.update(updated, obs=table, **options) is updated
    assert list(bayes_reperr.compare(whole).index) == ["1: anywhere", "practice"]
    assert bayes_reperr.compare(fit, whole).attrs["dates"] == fit.held_out.sizes["time"]


@pytest.mark.parametrize(
    ("rows", "forecast", "message"),
    [
        (TEST.assign(lat=TEST["lat"].mask(TEST["site"].isna())), WORLD.forecast, "gives no place"),
        (TEST.assign(time="2031-01-01"), WORLD.forecast, "None of the rows"),
        (TEST, WORLD.forecast.copy(data=WORLD.forecast.values + 273), "variable and units"),
        (TEST, Swaths(40, spacing=0.5).forecast, "not on a grid like the fit's"),
        (
            TEST.assign(variable=np.resize(["t", "q"], len(TEST))),
            WORLD.forecast,
            "none of the fit's",
        ),
    ],
)
def test_bad_rows_and_forecasts_are_refused(fit, rows, forecast, message):
    with pytest.raises(InputError, match=message):
        bayes_reperr.predict(fit, forecast, at=rows)


def test_variables_on_levels_with_a_predictor():
    """Their errors have a correlation of 0.94, which the doubt in each one's bias dilutes."""
    rng, table, levels = np.random.default_rng(0), WORLD.swaths(25), np.array([500.0, 700, 850])
    table["level"] = rng.uniform(500, 850, len(table)).round()
    column = WORLD.forecast + xr.DataArray(
        np.log(levels), {"level": ("level", levels, {"units": "hPa"})}, "level"
    )
    forecast = xr.Dataset(
        {"t": column.assign_attrs(units="K"), "q": (column / 1000).assign_attrs(units="kg/kg")}
    )
    cloud = WORLD.forecast.copy(
        data=rng.normal(size=(40, 1, 1)) + 0 * WORLD.forecast.values
    ).rename("cloud")
    at = {name: xr.DataArray(table[name].values, dims="row") for name in ("time", "lat", "lon")}
    table["value"] += np.log(table["level"]) + 2 * cloud.interp(at).values
    other = table.assign(
        variable="q", value=(table["value"] + rng.normal(0, 0.4, len(table))) / 1000
    )
    obs = pd.concat([table.assign(variable="t"), other])
    fit = bayes_reperr.fit(obs=obs, forecast=forecast, predictors=cloud, progress=False)
    assert fit.converged
    assert fit.layer_scores["rmse"]["t"] < 1.3
    assert list(fit.operators["map_level"].values) == [*levels, *levels]
    found = bayes_reperr.predict(fit, forecast, predictors=cloud, at=obs.loc[0], covariance=True)
    R = np.linalg.inv(factor(found).T @ factor(found))
    assert 0.7 < R[0, 1] / found["sd"].prod() < 0.97
    analyses = bayes_reperr.assimilate(fit, forecast.isel(time=[3, 4]), obs, predictors=cloud)
    assert analyses["analysis_q"].shape == (2, 3, 11, 16)


@pytest.mark.parametrize("tabled", [False, True])
def test_a_fit_at_fixed_sites_answers_elsewhere(tabled):
    """A bias that falls with elevation is carried over. The cover has an error of about 2%."""
    world, rng = Swaths(40, spacing=5.0), np.random.default_rng(0)
    table = world.stations(40)
    table["elevation"] = np.tile(rng.uniform(0, 1000, 40), 40)
    table["value"] -= 0.004 * table["elevation"]
    at = {name: xr.DataArray(table[name].values, dims="row") for name in ("time", "lat", "lon")}
    forecast = table.assign(forecast=world.forecast.interp(at).values) if tabled else world.forecast
    new = table["site"] >= "S0020"
    fit = bayes_reperr.fit(obs=table[~new], forecast=forecast, progress=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This fit knows")
        own = bayes_reperr.predict(fit, forecast, at=table[~new], covariance=True)
    plain = bayes_reperr.predict(fit, forecast, covariance=True)
    assert_allclose(own["mean"], plain["mean"].values.ravel())
    assert_allclose(
        np.linalg.inv(factor(own).T @ factor(own))[:20, :20], plain["covariance"][0], atol=1e-9
    )

    with pytest.warns(DataWarning, match="anywhere model is now fitted"):
        found = bayes_reperr.predict(fit, forecast, at=table, covariance=True)
    assert_allclose(found["sd"][~new.values], own["sd"])
    assert 0.84 < cover(found.isel(report=new.values), table[new]) < 0.96
    assert np.std(table["value"][new] - found["mean"][new.values]) < 1.3
    moved = fit.at_sites(table[new].drop_duplicates("site"))
    assert_allclose(
        bayes_reperr.predict(moved, forecast)["mean"].values.ravel(), found["mean"][new.values]
    )
    analysed = bayes_reperr.assimilate(fit, forecast, table[table["time"] == table["time"].max()])
    assert analysed["residual"].count() == 40
    assert analysed["residual"].std() < analysed["innovation"].std()


def test_a_fit_to_a_fine_field_gives_its_own_answer_at_any_place():
    folder, expected = (
        STORED / "format-5" / "grid",
        xr.load_dataset(STORED / "format-5" / "expected.nc"),
    )
    forecast, fit = expected["forecast"].rename("state"), bayes_reperr.load(folder)
    places = fit.operators["x"].values[:2] + 0.1
    sites = pd.DataFrame({"site": ["a", "b"], "x": places})
    rows = pd.DataFrame({"time": forecast["time"].values[[2, 0, 0]], "x": places[[0, 0, 1]]})
    plain = bayes_reperr.predict(moved := fit.at_sites(sites), forecast)
    found = bayes_reperr.predict(fit, forecast, at=rows)
    assert_allclose(found["mean"], plain["mean"].values[[2, 0, 0], [0, 0, 1]])
    obs = rows.assign(site=["a", "a", "b"], value=found["mean"].values + 0.5)
    xr.testing.assert_allclose(
        *(bayes_reperr.assimilate(one, forecast, obs) for one in (fit, moved))
    )


def test_quikscat_is_predicted_better_than_by_a_stationary_process(real_data):
    """That process, fitted to each component by maximum likelihood, scores 1.338."""
    obs, forecast = (
        pd.read_csv(real_data / "medwind/quikscat.csv.gz"),
        real_data / "medwind/ecmwf.nc",
    )
    later = obs["time"].rank(method="dense") > 9
    fit = bayes_reperr.fit(obs=obs[~later], forecast=forecast, progress=False)
    found = bayes_reperr.predict(fit, forecast, at=obs[later], covariance=True)
    entries, *where = (found[f"R_whitening{end}"].values for end in ("", "_row", "_column"))
    W = coo_array((entries, tuple(where)))
    white = W @ (obs["value"][later].values - found["mean"].values)
    assert -np.mean(norm.logpdf(white) + np.log(W.diagonal())) < 1.338
    assert 0.86 < cover(found, obs[later]) < 0.94
