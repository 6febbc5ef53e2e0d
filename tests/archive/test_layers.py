"""Read several variables and levels, ensembles, predictors and the user's operators."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import run
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import InputError
from bayes_reperr.api.fit_request import FitRequest
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.grid import Cells

DATES, LEVELS = 60, [300.0, 500.0, 850.0]
STATIONS = pd.DataFrame({"site": ["A", "B", "C"], "lat": [40, 41, 42.0], "lon": [1, 3, 2.0]})
GRID = {"lat": [39.0, 41, 43], "lon": [0.0, 2, 4]}
TIME = pd.date_range("2001-01-01", periods=DATES)


def field(seed, mean, units, levels=LEVELS):
    coords = {"time": TIME, **({"level": levels} if levels else {}), **GRID}
    rng, shape = np.random.default_rng(seed), [len(axis) for axis in coords.values()]
    weather = rng.normal(size=[DATES] + [1] * (len(shape) - 1))
    array = xr.DataArray(
        mean + 2 * weather + rng.normal(size=shape), coords, attrs={"units": units}
    )
    return array.assign_coords(level=array["level"].assign_attrs(units="hPa")) if levels else array


FORECAST = xr.Dataset({"t": field(0, 260, "K"), "u": field(1, 8, "m/s"), "v": field(2, 1, "m/s")})
SURFACE = field(3, 280, "K", None).rename("tas")


def at_stations(array, levels=None):
    """By xarray's own interpolation, which is in the log of the pressure."""
    places = STATIONS.set_index("site").to_xarray()
    found = array.interp(lat=places["lat"], lon=places["lon"])
    if levels is None:
        return found
    found = found.assign_coords(level=np.log(found["level"])).interp(level=np.log(levels))
    return found.assign_coords(level=levels)


def table(arrays, sd=0.3, seed=5):
    frames = [x.to_dataframe("value").reset_index().assign(variable=k) for k, x in arrays.items()]
    rows = pd.concat(frames, ignore_index=True)
    return rows.assign(value=rows["value"] + np.random.default_rng(seed).normal(0, sd, len(rows)))


def read(**arguments):
    paired = FitRequest.of(arguments).read(notes := Notes()).data
    return paired.archive, paired.network, "\n".join([*notes.cautions, *map(str, notes)])


def misses(archive, network):
    return archive.seen_by(network.truth_operator) - archive.forecast @ network.forecast_operator.T


def test_reports_between_levels_are_interpolated_in_log_pressure():
    levels = [400.0, 700.0, 850.0]
    expected = {name: at_stations(FORECAST[name], levels) for name in "tu"}
    found = bayes_reperr.check(forecast=FORECAST, obs=table(expected))
    pairs = found.pairs.set_index(site=["station", "variable", "level"])
    assert found.pairs["site"].values[0] == "A:t:400"
    assert (found.sites, found.reports) == (18, 18 * DATES)
    for name, values in expected.items():
        own = pairs["forecast"].sel(variable=name).unstack("site")
        assert_allclose(own.transpose("time", "level", "station"), values, rtol=1e-12)
    content = json.loads(found.to_json())
    assert [one["variable"] for one in content["variables"]] == ["t", "u"]
    assert content["mean_innovation"] is None


def test_heights_are_interpolated_linearly_and_converted():
    forecast = FORECAST["t"].assign_coords(level=("level", [1.0, 2, 4], {"units": "km"}))
    wanted = at_stations(forecast).interp(level=[1.5, 3])
    obs = table({"t": wanted}).rename(columns={"level": "height (m)"})
    obs["height (m)"] *= 1000
    found = bayes_reperr.check(forecast=forecast, obs=obs)
    assert_allclose(found.pairs["forecast"], wanted.values.reshape(DATES, -1))
    assert set(found.pairs["level"].values) == {1500, 3000}


@pytest.mark.parametrize(("in_file", "in_table"), [(100, 1), (1, 100)])
def test_pressures_without_units_are_told_by_their_size(in_file, in_table):
    levels = ("level", np.multiply(LEVELS, in_file), {"units": "Pa" if in_file > 1 else "hPa"})
    obs = table({"t": at_stations(FORECAST["t"], [400.0, 700.0])})
    obs = obs.assign(pressure=in_table * obs.pop("level"))
    archive, network, _ = read(forecast=FORECAST["t"].assign_coords(level=levels), obs=obs)
    assert misses(archive, network).std() == pytest.approx(0.3, rel=0.15)


def test_a_sonde_whose_levels_never_repeat_keeps_its_departures():
    """Each report is its own forecast plus a known error. One lies above the forecast's top."""
    rng, column, rows = np.random.default_rng(0), at_stations(FORECAST["t"]), []
    errors = rng.normal(size=(DATES, 3, 3))
    for date, station, level in np.ndindex(errors.shape):
        pressure = rng.uniform(*[(300, 380), (400, 640), (660, 850)][level])
        value = np.interp(np.log(pressure), np.log(LEVELS), column[date, :, station])
        rows.append((TIME[date], "ABC"[station], pressure, value + errors[date, station, level]))
    rows.append((TIME[0], "A", 100.0, 200.0))
    obs = pd.DataFrame(rows, columns=["time", "site", "level", "value"]).merge(STATIONS)
    archive, network, notes = read(forecast=FORECAST["t"], obs=obs)
    assert [layer.level for layer in archive.fine.layers] == LEVELS
    assert_allclose(misses(archive, network), errors.swapaxes(1, 2).reshape(DATES, -1), atol=1e-9)
    assert "(1): above or below all the forecast's levels: 100" in notes


def test_each_variable_keeps_its_own_units_and_instrument_error():
    obs = table({"t": at_stations(FORECAST["t"]) - 273.15, "u": 3.6 * at_stations(FORECAST["u"])})
    options = {"obs_units": "t=degC,u=km/h", "instrument_sd": {"t": 0.1, "u": 0.2}}
    archive, network, _ = read(forecast=FORECAST, obs=obs, **options)
    assert [layer.units for layer in archive.fine.layers] == ["degC"] * 3 + ["km/h"] * 3
    assert archive.noise_sd.tolist() == [0.1] * 9 + [0.2] * 9
    assert misses(archive, network).std(axis=0) == pytest.approx(0.3, rel=0.35)


def test_variables_are_told_by_their_column_or_by_their_file(tmp_path):
    winds, level = {name: at_stations(FORECAST[name]) for name in "uv"}, {"level": 500}
    long = table(winds)
    wide = long.pivot(
        index=["time", "site", "lat", "lon", "level"], columns="variable", values="value"
    )
    for name, own in long.groupby("variable"):
        own.drop(columns="variable").to_csv(tmp_path / f"sondes_{name}.csv", index=False)
        FORECAST[name].to_netcdf(tmp_path / f"{name}.nc")
    for options in ({}, level):
        first = read(forecast=FORECAST, obs=long, var="u,v", **options)[0]
        assert len(first.fine.layers) == (2 if options else 6)
        for obs in (wide.reset_index(), tmp_path / "sondes_*.csv"):
            other = read(forecast=tmp_path / "*.nc", obs=obs, var=["u", "v"], **options)[0]
            assert_allclose(other.truth, first.truth)
            assert_allclose(other.forecast, first.forecast)
            unnamed = read(forecast=FORECAST, obs=obs, **options)[0]
            assert_allclose(unnamed.truth, first.truth)


def test_a_file_for_each_level_is_read_as_one_with_all(tmp_path):
    for level in LEVELS:
        one = FORECAST["t"].sel(level=level)
        one.to_netcdf(tmp_path / f"t{level:g}.nc")
    obs = table({"t": at_stations(FORECAST["t"])})
    apart, whole = (read(forecast=one, obs=obs)[0] for one in (tmp_path / "*.nc", FORECAST["t"]))
    assert_allclose(apart.forecast, whole.forecast)


def extremes():
    here, rng = at_stations(SURFACE), np.random.default_rng(1)
    low, high = (here + sign * rng.gamma(4, size=here.shape) for sign in (-1, 1))
    obs = table({"tasmin": low, "tas": (low + high) / 2, "tasmax": high}, sd=0)
    return obs.assign(value=obs["value"].round(1))


def test_a_mean_of_two_others_is_left_out_with_its_formula():
    pair = {"tasmin": "tas", "tasmax": "tas"}
    archive, _, notes = read(forecast=SURFACE, obs=extremes(), var="tas", pair=pair)
    assert [layer.variable for layer in archive.fine.layers] == ["tasmin", "tasmax"]
    assert "tas is an exact function of other variables" in notes
    assert "it is 0.5 tasmin +0.5 tasmax" in notes
    assert "exact function" not in read(forecast=SURFACE, obs=extremes(), pair=pair)[2]


def test_one_pair_is_a_fit_of_one_variable():
    archive, network, _ = read(forecast=SURFACE, obs=extremes(), pair={"tasmax": "tas"})
    assert (archive.fine.layers, list(network.sites.names)) == ((), ["A", "B", "C"])
    assert misses(archive, network).mean() == pytest.approx(4, abs=0.5)


def ensemble():
    noise = np.random.default_rng(2).normal(size=(5, *SURFACE.shape))
    return (SURFACE + xr.DataArray(noise, dims=("member", *SURFACE.dims))).assign_attrs(units="K")


def test_an_ensemble_gives_its_mean_and_its_spread():
    members, obs = ensemble().rename("tas"), table({"tas": at_stations(SURFACE)})
    plain, _, notes = read(forecast=members, obs=obs)
    assert_allclose(plain.forecast, members.mean("member").values.reshape(DATES, -1))
    assert "(5): averaged" in notes
    joint = read(forecast=members, obs=obs, variance=["spread"])[0]
    assert_allclose(joint.forecast[:, 9:], members.std("member", ddof=1).values.reshape(DATES, -1))
    one = read(forecast=members, obs=obs, select={"member": 3})[0]
    assert_allclose(one.forecast, members.isel(member=3).values.reshape(DATES, -1))


def test_an_operator_gets_the_column_in_its_files_units(tmp_path):
    """t is also observed, in degC, but the function must see kelvins. erf has no module."""
    weights, path = np.array([0.2, 0.5, 0.3]), tmp_path / "operators.py"
    path.write_text(
        "import jax.numpy as jnp\n"
        "from scipy.special import erf\n"
        "def speed(u, v): return jnp.hypot(u, v)\n"
        "def ch5(t, level): return jnp.interp(level, jnp.array([300., 500, 850]),"
        " jnp.array([.2, .5, .3])) @ t\n"
    )
    exact = {
        "t": at_stations(FORECAST["t"]) - 273.15,
        "speed": at_stations(np.hypot(FORECAST["u"], FORECAST["v"])),
        "ch5": at_stations(FORECAST["t"].dot(xr.DataArray(weights, dims="level"))),
    }
    archive, network, _ = read(
        forecast=FORECAST, obs=table(exact), operator=path, obs_units="t=degC"
    )
    expected = np.hstack([values.values.reshape(DATES, -1) for values in exact.values()])
    assert_allclose(archive.forecast @ network.forecast_operator.T, expected)


def test_predictors_come_on_any_grid_and_may_be_static():
    axes = {"lat": np.linspace(38, 44, 31), "lon": np.linspace(-1, 5, 31)}
    rng = np.random.default_rng(0)
    snow = xr.DataArray(rng.random((DATES - 5, 31, 31)), {"time": TIME[5:], **axes})
    height = 100 * snow["lat"] + 0 * snow["lon"]
    predictors = [xr.Dataset({"snow": snow, "height": height}), FORECAST[["u"]]]
    obs = table({"tas": at_stations(SURFACE)})
    archive, network, notes = read(forecast=SURFACE, obs=obs, predictors=predictors)
    assert [layer.label for layer in archive.coarse.layers] == [
        "tas",
        "snow",
        "u:300",
        "u:500",
        "u:850",
    ]
    assert len(archive.coarse.parts[1]) == 9 + 3
    assert (archive.static, list(network.sites.names)) == (("height",), ["A", "B", "C"])
    assert_allclose(archive.covariates[:, 0], 100 * STATIONS["lat"])
    assert len(archive.dates) == DATES - 5
    assert "for snow (5): absent from the predictor" in notes

    again = Cells.from_dataset(archive.coarse.to_dataset())
    assert again.layers == archive.coarse.layers
    assert_allclose(again.points.positions, archive.coarse.points.positions)


def test_a_fine_field_on_other_levels_loses_only_the_sites_under_the_ground():
    axes = {"lat": np.linspace(39, 43, 9), "lon": np.linspace(0, 4, 9)}
    fine = FORECAST["t"].interp(axes).interp(level=[200.0, 400, 850])
    fine = fine + np.random.default_rng(0).normal(0, 0.3, fine.shape)
    fine = fine.fillna(250 + FORECAST["u"][:, 0, 0, 0].drop_vars(["level", "lat", "lon"]))
    fine = fine.where((fine["level"] < 850) | (fine["lat"] > 40.9)).assign_attrs(units="K")
    archive, network, notes = read(forecast=FORECAST["t"], truth=fine.rename("t"), sites=STATIONS)
    assert list(network.sites.names) == ["A:t:400", "B:t:400", "C:t:400", "B:t:850", "C:t:850"]
    assert "t:200 (1): above or below all the forecast's levels" in notes
    assert misses(archive, network)[:, 3:].std() == pytest.approx(0.3, rel=0.2)


def test_a_table_may_hold_the_forecast_of_each_variable():
    obs = table({name: at_stations(FORECAST[name]) for name in "tu"}, sd=0)
    obs = obs.assign(
        forecast=obs["value"], value=table({n: at_stations(FORECAST[n]) for n in "tu"})["value"]
    )
    archive, network, _ = read(obs=obs)
    assert (archive.kind, len(archive.fine.layers)) == ("columns", 6)
    assert misses(archive, network).std() == pytest.approx(0.3, rel=0.1)


def test_a_forecast_table_that_lacks_a_layer_does_not_lend_it_another():
    obs = table({name: at_stations(FORECAST[name]) for name in "tu"})
    forecast = table({name: at_stations(FORECAST[name]) for name in "tu"}, sd=0)
    forecast = forecast.rename(columns={"value": "forecast"})
    pressures = {"columns": {"level": "pressure"}}
    assert (
        len(
            read(obs=obs.rename(**pressures), forecast=forecast.rename(**pressures), var="t,u")[
                0
            ].fine.layers
        )
        == 6
    )
    for kept, lacking in (("variable == 't'", "u:300"), ("level == 300", "t:500")):
        with pytest.raises(InputError, match=f"has no forecast of {lacking}"):
            read(obs=obs, forecast=forecast.query(kept), var="t,u")


SONDES = table({name: at_stations(FORECAST[name]) for name in "tu"})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"var": "t,w"}, "no variable 'w'"),
        ({"var": "t,u", "forecast": FORECAST["t"]}, "has no variable 'u'.*--pair"),
        ({"var": "t,u", "forecast_var": "t,u,v"}, "Name one of the forecast's variables for each"),
        ({"obs": SONDES.query("level == 500").drop(columns="level")}, "no column of levels"),
        ({"obs": SONDES.assign(level=SONDES["level"] / 100)}, "all outside those of the forecast"),
        (
            {"obs": SONDES.assign(value=SONDES["value"] - 273.15 * (SONDES["variable"] == "t"))},
            "For t:300.*degC",
        ),
        ({"instrument_sd": 0.1}, "One --instrument-sd cannot serve"),
        ({"instrument_sd": {"T": 0.1}}, "--instrument-sd names T"),
        ({"obs_units": "t=K,m/s"}, "VARIABLE=VALUE"),
        ({"family": "rain=censored"}, "--family names rain"),
        (
            {
                "family": "u=lognormal",
                "obs": SONDES.assign(value=SONDES["value"].mask(SONDES.index == 600, 0)),
            },
            "For u:.*only positive",
        ),
        ({"forecast": FORECAST.sel(level=[850]), "level": 500, "var": "t,u"}, "no level 500"),
        (
            {"obs": SONDES.query("level == 500").rename(columns={"level": "altitude"})},
            "no column of levels",
        ),
        ({"model": "dense"}, "takes one variable on one level"),
        ({"variance": ["spread"]}, "needs an ensemble"),
        ({"operator": {"t": lambda w: w}}, "takes w, which the forecast lacks"),
        ({"operator": {"t": lambda u: u[:2]}}, "gives an array of shape"),
        ({"operator": {"t": lambda u: u if u[0] > 0 else -u}}, "test_layers.py, line"),
        ({"operator": {"w": lambda u: jnp.sum(u)}}, "No operator .* is named for an observed"),
        ({"predictors": SURFACE.assign_coords(lon=SURFACE["lon"] + 90)}, "For tas.*do not overlap"),
        (
            {"predictors": SURFACE.assign_coords(time=TIME + pd.Timedelta(days=99))},
            "For tas.*no dates in common",
        ),
        (
            {"forecast": SURFACE.rename("t"), "obs": SONDES.query("variable == 't'")},
            "several levels at one site",
        ),
    ],
)
def test_refusals_name_their_cause(arguments, words):
    with pytest.raises(InputError, match=words):
        read(**{"forecast": FORECAST, "obs": SONDES} | arguments)


def test_the_command_takes_the_options_by_variable(tmp_path, capsys):
    SURFACE.to_netcdf(tmp_path / "tas.nc")
    FORECAST[["u"]].to_netcdf(tmp_path / "u.nc")
    FORECAST[["v"]].to_netcdf(tmp_path / "v.nc")
    extremes().to_csv(tmp_path / "obs.csv", index=False)
    status, printed = run(
        capsys,
        *("check", "--forecast", tmp_path / "tas.nc", "--obs", tmp_path / "obs.csv"),
        *(
            "--pair",
            "tasmin=tas",
            "--pair",
            "tasmax=tas",
            "--instrument-sd",
            "tasmin=0.1,tasmax=0.2",
        ),
        *("--predictors", tmp_path / "u.nc", tmp_path / "v.nc", "--out", tmp_path / "page.html"),
    )
    assert status == 0, printed
    assert "The predictors: 'u,v'" in printed
    assert "(tasmax)" in (tmp_path / "page.html").read_text(encoding="utf-8")
