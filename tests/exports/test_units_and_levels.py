"""Each system gets its own units and vertical coordinates, or no file at all."""

from dataclasses import replace

import cycling
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cycling import DATES, FORECAST, LATER, SEEN
from numpy.testing import assert_allclose
from sequences import observation, sequence

import bayes_reperr
from bayes_reperr import InputError, export
from bayes_reperr.innovations.readers.dart_records import parse

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
OBS = LATER[LATER["time"] == DATES[SEEN]].assign(elevation=814.0)
SURFACE, MODEL_LEVEL, PRESSURE, HEIGHT = -1, 1, 2, 3
ABOVE_GROUND = {"units": "m", "standard_name": "height", "positive": "up"}
ABOVE_SEA = {"units": "m", "standard_name": "altitude", "positive": "up"}
DEPTH = {"units": "m", "positive": "down"}


def in_units(units):
    """The shared fit and its forecast, as if they were in these units."""
    fit = cycling.fitted()
    summary, contents = replace(fit.summary, units=units), replace(fit._estimate, units=units)
    return replace(fit, summary=summary, _estimate=contents), FORECAST.assign_attrs(units=units)


def at_level(level, attrs):
    return FORECAST.assign_coords(z=((), level, attrs))


@pytest.fixture
def written(tmp_path):
    """Export, and read back a sequence's observations or an IODA file's variables."""

    def written(to, obs_type, fit=None, forecast=FORECAST, obs=OBS, **options):
        out = tmp_path / ("obs.nc" if to == "jedi" else "obs_seq.out")
        given = {"forecast": forecast, "obs": obs, "obs_type": obs_type, "overwrite": True}
        export(fit or cycling.fitted(), to=to, out=out, **given, **options)
        if to == "dart":
            return parse(out.read_bytes(), "").observations
        with netCDF4.Dataset(out) as file:
            values = file["MetaData"].variables | {"value": file[f"ObsValue/{obs_type}"]}
            values["sd"] = file[f"ObsError/{obs_type}"]
            return {name: np.asarray(variable[:]) for name, variable in values.items()}

    return written


@pytest.fixture(scope="module")
def unconverted(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "corrected.csv"
    export(cycling.fitted(), to="csv", out=path, forecast=FORECAST, obs=OBS)
    return pd.read_csv(path)


@pytest.mark.parametrize(
    ("to", "obs_type", "units", "size", "offset"),
    [
        ("jedi", "altimeterSetting", "hPa", 100, 0),
        ("dart", "METAR_ALTIMETER", "Pa", 0.01, 0),
        ("dart", "SYNOP_TEMPERATURE", "degC", 1, 273.15),
        ("dart", "SHIP_TEMPERATURE", "degC", 1, 273.15),
        ("dart", "BUOY_TEMPERATURE", "degC", 1, 273.15),
        ("dart", "AIREP_TEMPERATURE", "degC", 1, 273.15),
        ("dart", "TEMPERATURE_2M", "degC", 1, 273.15),
        ("dart", "SYNOP_SURFACE_PRESSURE", "hPa", 100, 0),
        ("dart", "U_WIND_10M", "knot", 1852 / 3600, 0),
        ("dart", "SPECIFIC_HUMIDITY_2M", "g/kg", 1e-3, 0),
        ("dart", "MESONET_RELATIVE_HUMIDITY", "%", 0.01, 0),
        ("dart", "GPS_TOTAL_PRECIPITABLE_WATER", "kg m-2", 0.1, 0),
        ("dart", "SATELLITE_INFRARED_SST", "K", 1, -273.15),
        ("dart", "ARGO_SALINITY", "psu", 1e-3, 0),
        ("dart", "ARGO_SALINITY", "1", 1e-3, 0),
        ("jedi", "salinity", "1e-3", 1, 0),
    ],
)
def test_values_and_errors_are_in_the_systems_units(
    written, unconverted, to, obs_type, units, size, offset
):
    found = written(to, obs_type, *in_units(units))
    if to == "dart":
        found = {"value": [x.values[0] for x in found], "sd": [x.variance**0.5 for x in found]}
    assert_allclose(np.sort(found["value"]), size * np.sort(unconverted["value"]) + offset, 1e-6)
    assert_allclose(
        np.sort(found["sd"]), size * np.sort(unconverted["advised_variance"]) ** 0.5, 1e-6
    )


@pytest.mark.parametrize(
    ("to", "obs_type", "units", "message"),
    [
        ("dart", "LAND_SFC_TEMPRATURE", "degC", "Did you mean LAND_SFC_TEMPERATURE"),
        ("dart", "MOON_U_WIND_COMPONENT", "m/s", "not a type of DART's"),
        ("jedi", "airTemprature", "degC", "Did you mean airTemperature"),
        ("dart", "DOPPLER_RADIAL_VELOCITY", "m/s", "metadata"),
        ("dart", "NOAA_19_AMSUA_TB", "K", "metadata"),
        ("dart", "LAND_SFC_TEMPERATURE", "", "the fit has no units"),
    ],
)
def test_a_type_that_would_be_wrong_is_refused(written, tmp_path, to, obs_type, units, message):
    with pytest.raises(InputError, match=message):
        written(to, obs_type, *in_units(units))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("obs_type", ["MY_OWN_TYPE", "ARGO_TEMPERATURE"])
def test_the_user_may_state_the_systems_units(written, unconverted, obs_type):
    found = written("dart", obs_type, system_units="degF")
    assert_allclose(sorted(x.values[0] for x in found), 1.8 * np.sort(unconverted["value"]) + 32)


@pytest.mark.parametrize(
    ("obs_type", "level", "attrs", "vertical"),
    [
        ("LAND_SFC_TEMPERATURE", 10.0, ABOVE_GROUND, (814, SURFACE)),
        ("TOWER_AIR_TEMPERATURE", 80.0, ABOVE_GROUND, (894, HEIGHT)),
        ("RADIOSONDE_TEMPERATURE", 3000.0, ABOVE_SEA, (3000, HEIGHT)),
        ("RADIOSONDE_TEMPERATURE", 3.0, ABOVE_SEA | {"units": "km"}, (3000, HEIGHT)),
        ("RADIOSONDE_TEMPERATURE", 850.0, {"units": "hPa"}, (85000, PRESSURE)),
        ("LAND_SFC_TEMPERATURE", 0.995, {"units": "sigma_level"}, (814, SURFACE)),
        ("MOORING_TEMPERATURE", 50.0, DEPTH, (50, HEIGHT)),
        ("MOORING_TEMPERATURE", -50.0, {"units": "m", "positive": "up"}, (50, HEIGHT)),
    ],
)
def test_darts_vertical_coordinate(written, obs_type, level, attrs, vertical):
    found = written("dart", obs_type, forecast=at_level(level, attrs))
    assert {tuple(one.place[2:]) for one in found} == {vertical}


@pytest.mark.parametrize(
    ("obs_type", "level", "attrs", "vertical"),
    [
        ("airTemperature", 10.0, ABOVE_GROUND, {"height": 824}),
        ("airTemperature", 3000.0, ABOVE_SEA, {"height": 3000}),
        ("airTemperature", 850.0, {"units": "hPa"}, {"pressure": 85000}),
        ("waterTemperature", 50.0, DEPTH, {"depth": 50}),
    ],
)
def test_jedis_vertical_coordinate(written, obs_type, level, attrs, vertical):
    found = written("jedi", obs_type, forecast=at_level(level, attrs))
    stated = found.keys() & {"height", "pressure", "depth"}
    assert {name: np.unique(found[name]).item() for name in stated} == vertical


@pytest.mark.parametrize(
    ("level", "attrs", "obs", "message"),
    [
        (80.0, ABOVE_GROUND, OBS.drop(columns="elevation"), "Add a column 'elevation'"),
        (80.0, {"units": "m"}, OBS, "above the ground or above the sea"),
        (50.0, DEPTH, OBS, "the forecast's levels are depths"),
    ],
)
def test_a_level_that_cannot_be_placed_is_refused(written, level, attrs, obs, message):
    with pytest.raises(InputError, match=message):
        written("jedi", "airTemperature", forecast=at_level(level, attrs), obs=obs)


@pytest.fixture(scope="module")
def masts():
    """A fit to three masts with two levels, its forecast, and the observations of one date."""
    levels, rng = xr.DataArray([10.0, 80.0], dims="z", attrs=ABOVE_GROUND), np.random.default_rng(1)
    forecast = xr.concat([FORECAST[:61], FORECAST[100:161].assign_coords(time=DATES[:61])], levels)
    sites = cycling.SITES[2:5].assign(elevation=814.0)
    places = sites.set_index("site")[["lat", "lon"]].to_xarray()
    obs = forecast.interp(places).to_dataframe("value").reset_index().rename(columns={"z": "level"})
    obs = obs.assign(value=obs["value"] + 1 + 0.3 * rng.normal(size=len(obs)), elevation=814.0)
    is_last = obs["time"] == DATES[60]
    return (
        bayes_reperr.fit(obs=obs[~is_last], forecast=forecast, progress=False),
        forecast,
        obs[is_last],
    )


@pytest.mark.slow
def test_a_mast_stands_on_the_ground(written, masts):
    found = written("dart", "TOWER_AIR_TEMPERATURE", *masts)
    assert {tuple(one.place[2:]) for one in found} == {(814, SURFACE), (894, HEIGHT)}
    assert set(written("jedi", "airTemperature", *masts)["height"]) == {824, 894}


@pytest.mark.parametrize(
    ("name", "attrs", "level", "place"),
    [
        ("LAND_SFC_TEMPERATURE", ABOVE_GROUND, 10, {"code": SURFACE, "vertical": 814.0}),
        ("RADIOSONDE_TEMPERATURE", ABOVE_SEA, 80, {"code": HEIGHT, "vertical": 80.0}),
        ("MOORING_TEMPERATURE", DEPTH, 80, {"code": HEIGHT, "vertical": 80.0, "offset": 0}),
    ],
)
def test_a_users_sequence_is_corrected_at_its_level(
    written, masts, tmp_path, name, attrs, level, place
):
    """The bias is 1, and the fit knows it to about 0.05."""
    fit, forecast, obs = masts
    rows = [observation(row, **place) for row in obs[obs["level"] == level].itertuples()]
    (tmp_path / "own").write_bytes(sequence(rows, False, name))
    forecast = forecast.assign_coords(z=("z", forecast["z"].values, attrs))
    found = written("dart", name, fit, forecast, tmp_path / "own")
    assert_allclose([x.values[1] for x in found], [row[-1] - 1 for row in rows], atol=0.25)


@pytest.mark.slow
def test_an_altitude_is_not_taken_for_a_height_above_the_ground(written, masts, tmp_path):
    fit, forecast, obs = masts
    rows = [observation(row, code=HEIGHT, vertical=80.0) for row in obs[:3].itertuples()]
    (tmp_path / "own").write_bytes(sequence(rows, False, "TOWER_AIR_TEMPERATURE"))
    with pytest.raises(InputError, match="cannot be held against levels above the ground"):
        written("dart", "TOWER_AIR_TEMPERATURE", fit, forecast, tmp_path / "own")


@pytest.mark.slow
def test_a_masts_heights_are_not_its_elevation(written, masts):
    fit, forecast, obs = masts
    obs = obs.drop(columns="elevation").rename(columns={"level": "height"})
    with pytest.raises(InputError, match="Add a column 'elevation'"):
        written("dart", "TOWER_AIR_TEMPERATURE", fit, forecast, obs)


def test_an_elevation_in_feet_is_written_in_metres(written):
    obs = OBS.drop(columns="elevation").assign(**{"elevation (ft)": 1000.0})
    found = written("dart", "LAND_SFC_TEMPERATURE", obs=obs)
    assert_allclose([one.place[2] for one in found], 304.8)


@pytest.mark.parametrize(
    ("obs_type", "columns", "options", "vertical"),
    [
        ("RADIOSONDE_TEMPERATURE", {"pressure": 850}, {}, (85000, PRESSURE)),
        ("RADIOSONDE_TEMPERATURE", {"pressure (Pa)": 850}, {}, (850, PRESSURE)),
        ("MOORING_TEMPERATURE", {"depth": 200}, {}, (200, HEIGHT)),
        ("TOWER_AIR_TEMPERATURE", {"height": 80}, {}, (894, HEIGHT)),
        ("RADIOSONDE_TEMPERATURE", {"altitude": 3000}, {"level": 3000}, (3000, HEIGHT)),
        ("LAND_SFC_TEMPERATURE", {"pressure": 900 + np.arange(len(OBS))}, {}, (814, SURFACE)),
        ("LAND_SFC_TEMPERATURE", {"level": "surface"}, {}, (814, SURFACE)),
    ],
)
def test_the_table_gives_a_level_that_the_forecast_lacks(
    written, obs_type, columns, options, vertical
):
    found = written("dart", obs_type, obs=OBS.assign(**columns), **options)
    assert {tuple(one.place[2:]) for one in found} == {vertical}


@pytest.mark.parametrize("choice", [{"level": 3000}, {"select": {"altitude": 3000}}])
def test_a_level_is_chosen_from_a_column_of_heights(written, choice):
    fit = cycling.fitted()
    fit = replace(fit, summary=replace(fit.summary, settings=fit.summary.settings | choice))
    obs = pd.concat([OBS.assign(altitude=1000), OBS.assign(altitude=3000)])
    found = written("dart", "RADIOSONDE_TEMPERATURE", fit, obs=obs.drop(columns="elevation"))
    assert [tuple(one.place[2:]) for one in found] == [(3000, HEIGHT)] * len(OBS)


def test_observations_at_several_depths_are_not_put_at_the_surface(written):
    with pytest.raises(InputError, match="at several levels"):
        written("dart", "MOORING_TEMPERATURE", obs=OBS.assign(depth=50 * np.arange(len(OBS))))


def test_a_fit_to_one_level_is_refused_at_another(written):
    fit = cycling.fitted()
    inputs = fit.summary.inputs | {"forecast": {"variable": "", "level": "850 hPa"}}
    fit = replace(fit, summary=replace(fit.summary, inputs=inputs))
    for forecast in (FORECAST, at_level(85000.0, {"units": "Pa"})):
        found = written("dart", "RADIOSONDE_TEMPERATURE", fit, forecast)
        assert {tuple(one.place[2:]) for one in found} == {(85000, PRESSURE)}
    with pytest.raises(InputError, match=r"of the level 850 hPa.* not hold at 500 hPa"):
        written("dart", "RADIOSONDE_TEMPERATURE", fit, at_level(500.0, {"units": "hPa"}))


def test_a_new_file_beside_a_private_ioda_file_is_private(written, tmp_path):
    (tmp_path / "obs.nc").touch(0o600)
    written("jedi", "airTemperature")
    assert [path.stat().st_mode & 0o777 for path in tmp_path.iterdir()] == [0o600, 0o600]
