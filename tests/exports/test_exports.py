"""Each export against its layout, read with other code than that which wrote it.

The tests with other projects' readers need BAYES_REPERR_READERS, the Python that has those.
"""

import json
import os
import re
import struct
import subprocess
from dataclasses import replace

import cycling
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from builders import ROOT, STORED, code_blocks, run
from cycling import DATES, FORECAST, LATER, SEEN, SITES
from numpy.testing import assert_allclose
from sequences import observation, sequence

import bayes_reperr
from bayes_reperr import InputError, export
from bayes_reperr.assimilation import Treatment
from bayes_reperr.innovations.readers.dart_records import parse

pytestmark = pytest.mark.filterwarnings("ignore::bayes_reperr.DataWarning")
TYPE, OBS = "LAND_SFC_TEMPERATURE", LATER[LATER["time"] < DATES[SEEN + 3]]


@pytest.fixture(scope="module")
def fit():
    return cycling.fitted()


@pytest.fixture(scope="module")
def expected(fit):
    """For each of the reports, from `predict`, `advise` and xarray's interpolation."""
    law, sites = bayes_reperr.predict(fit, FORECAST[SEEN : SEEN + 3]), SITES["site"].tolist()
    background = cycling.INTERPOLATED[SEEN : SEEN + 3].ravel()
    mean, sd = (law[name].sel(site=sites).values.ravel() for name in ("mean", "sd"))
    inflation = bayes_reperr.advise(fit).variances["inflation"][OBS["site"]].to_numpy()
    found = OBS.assign(background=background, sd=sd, variance=inflation * sd**2)
    found = found.assign(corrected=OBS["value"] - mean + background)
    return found.sort_values(["time", "lat", "lon"], ignore_index=True)


@pytest.fixture
def elsewhere(tmp_path):
    """Run a program where pyDARTdiags and DAPPER are, and return the JSON that it prints last."""
    if not (python := os.environ.get("BAYES_REPERR_READERS")):
        pytest.skip("the other readers are absent: `make test` sets them up")

    def elsewhere(program):
        settings = os.environ | {"MPLBACKEND": "Agg", "HOME": str(tmp_path)}
        done = subprocess.run(
            [python, "-c", program], cwd=tmp_path, env=settings, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return elsewhere


def to_dart(fit, out, obs=OBS, **options):
    return export(
        fit, to="dart", out=out, forecast=FORECAST, obs=obs, **{"obs_type": TYPE} | options
    )


def test_a_table_becomes_a_dart_sequence(fit, expected, tmp_path, capsys, elsewhere):
    bayes_reperr.save(fit, tmp_path / "fit")
    FORECAST.to_netcdf(tmp_path / "background.nc")
    OBS.assign(value=1.8 * OBS["value"] + 32)[::-1].to_csv(tmp_path / "obs.csv", index=False)
    given = "--forecast", tmp_path / "background.nc", "--obs", tmp_path / "obs.csv"
    options = "--obs-units", "degF", "--obs-type", TYPE, "--out", tmp_path / "obs_seq.out"
    status, printed = run(capsys, "export", tmp_path / "fit", "--to", "dart", *given, *options)
    assert status == 0
    assert all(
        words in " ".join(printed.split())
        for words in ("background.nc", "not an independent", "is in K")
    )
    found = pd.DataFrame(
        elsewhere(
            "from pydartdiags.obs_sequence.obs_sequence import ObsSequence\n"
            "print(ObsSequence('obs_seq.out').df.to_json(date_format='iso', orient='records'))"
        )
    )
    links = found["linked_list"].str.split(expand=True).astype(int)
    assert (list(links[0]), list(links[1])) == ([-1, *range(1, 42)], [*range(2, 43), -1])
    assert found["time"].is_monotonic_increasing
    found = found.assign(lon=(found["longitude"] + 180) % 360 - 180).round({"latitude": 6})
    found = found.sort_values(["time", "latitude", "lon"], ignore_index=True)
    assert_allclose(
        found[["latitude", "lon", "vertical"]], expected[["lat", "lon", "elevation"]], atol=1e-8
    )
    assert_allclose(found["observation"], expected["corrected"] + 273.15)
    assert_allclose(found["obs_err_var"], expected["variance"])
    assert list(pd.to_datetime(found["time"])) == list(expected["time"])
    assert set(found["type"] + " " + found["vert_unit"]) == {f"{TYPE} surface (m)"}


@pytest.mark.parametrize("binary", [False, True])
def test_a_users_sequence_keeps_every_other_byte(fit, expected, tmp_path, binary):
    rows = list(expected.itertuples())
    others = [
        observation(rows[0], kind=9),
        observation(rows[0], code=2),
        observation(rows[0], lat=10.0),
        observation(rows[0], time=pd.Timestamp("2020-01-01")),
    ]
    (tmp_path / "own").write_bytes(content := sequence([*others, *map(observation, rows)], binary))
    assert "42 of the 46 observations" in to_dart(fit, tmp_path / "new", tmp_path / "own")[0]
    written = (tmp_path / "new").read_bytes()
    found = parse(written, "").observations[4:]
    assert_allclose([one.values[1] for one in found], expected["corrected"] + 273.15)
    assert_allclose([one.variance for one in found], expected["variance"])
    spelt = (lambda x: struct.pack(">d", x)) if binary else (lambda x: repr(x).encode())
    for one, row in zip(found, rows, strict=True):
        written = written.replace(spelt(one.values[1]), spelt(row.value + 273.15), 1)
        written = written.replace(spelt(one.variance), spelt(4.0), 1)
    assert [one.covariance_group for one in parse(written, "").observations[:4]] == [-1] * 4
    marked, plain = (
        struct.pack(">3i", -1, -1, group) if binary else f"-1 -1 {group}".encode()
        for group in (2015, -1)
    )
    assert written.count(marked) == 42
    assert written.replace(marked, plain) == content

    for options, message in (
        ({"obs_type": None}, f"It holds: {TYPE}, OTHER"),
        ({"obs_units": "degC"}, "differs from the forecast by 27"),
        ({"obs_type": "OTHER"}, "Give those of .* with --system-units"),
        ({"obs": tmp_path / "new"}, "42 of these observations .* corrected already"),
        ({"out": tmp_path / "own", "overwrite": True}, "is an input of this command"),
    ):
        with pytest.raises(InputError, match=message):
            to_dart(fit, **{"out": tmp_path / "bad", "obs": tmp_path / "own"} | options)
    assert not (tmp_path / "bad").exists()


def test_the_ioda_file_field_by_field(fit, expected, tmp_path):
    given = {"forecast": FORECAST, "obs": OBS, "between_places": True}
    said = export(fit, to="jedi", out=tmp_path / "jedi", **given)
    name, expected = "airTemperatureAt2M", expected.assign(lon=expected["lon"] % 360)
    expected = expected.sort_values(["time", "lat", "lon"])
    with netCDF4.Dataset(tmp_path / "jedi/obs.nc") as file:
        assert (file._ioda_layout, list(file.dimensions)) == ("ObsGroup", ["Location"])
        about = file["MetaData"].variables
        assert {key: str(one.dtype) for key, one in about.items() if one.dtype is not str} == {
            "dateTime": "int64",
            "latitude": "float32",
            "longitude": "float32",
            "stationElevation": "float32",
            "sequenceNumber": "int32",
        }
        assert list(about["stationIdentification"][:]) == list(expected["site"])
        times = netCDF4.num2date(
            about["dateTime"][:], about["dateTime"].units, only_use_cftime_datetimes=False
        )
        assert list(times) == list(expected["time"])
        assert list(about["sequenceNumber"][:]) == list(np.arange(3).repeat(14))
        for path, wanted in {
            "MetaData/latitude": expected["lat"],
            "MetaData/longitude": expected["lon"],
            "MetaData/stationElevation": expected["elevation"],
            f"ObsValue/{name}": expected["corrected"] + 273.15,
            f"ObsError/{name}": np.sqrt(expected["variance"]),
            f"FittedError/{name}": expected["sd"],
            f"PreQC/{name}": 0 * expected["sd"],
        }.items():
            assert_allclose(file[path][:], wanted, rtol=1e-6, err_msg=path)
        assert file[f"ObsValue/{name}"].units == "K"
    rows = bayes_reperr.innovations.read(tmp_path / "jedi/obs.nc").rows
    assert_allclose(rows["innovation"], expected["corrected"] - expected["background"], atol=1e-4)
    assert_allclose(rows["error_sd"] ** 2, expected["variance"], rtol=1e-5)

    settings = yaml.safe_load((tmp_path / "jedi/between_places.yaml").read_text())
    errors = settings["obs error"]
    assert settings["obs space"]["obsdatain"]["obsgrouping"] == {
        "group variables": ["sequenceNumber"]
    }
    assert settings["obs filters"][0]["action"]["error function"] == {"name": f"FittedError/{name}"}
    assert (errors["correlation function"], errors["distance function"]) == ("markov", "haversine")
    assert 150e3 < errors["correlation lengthscale"] < 450e3  # Three degrees, less the white part.
    assert errors["lengthscale factor for markov correlation limit"] > 10
    assert any("misses R_f's correlations by 0.0" in one for one in said)
    assert (tmp_path / "jedi/export.txt").read_text(encoding="utf-8").split() == " ".join(
        said
    ).split()


def test_a_corrected_table(fit, expected, tmp_path):
    export(fit, to="csv", out=tmp_path / "obs.csv", forecast=FORECAST, obs=OBS)
    found = pd.read_csv(tmp_path / "obs.csv").sort_values(["time", "lat", "lon"])
    assert_allclose(
        found[["value", "observed", "advised_variance"]],
        expected[["corrected", "value", "variance"]],
    )
    assert "'=A" in set(found["site"])


def test_a_corrected_table_is_not_corrected_again(fit, tmp_path):
    given = {"to": "csv", "forecast": FORECAST}
    export(fit, out=tmp_path / "once.csv", obs=OBS[OBS["site"] != "=A"], **given)
    given |= {"out": tmp_path / "twice.csv", "obs": tmp_path / "once.csv"}
    with pytest.raises(InputError, match="corrected already"):
        export(fit, **given)
    export(fit, columns={"value": "observed"}, **given)
    once, twice = (pd.read_csv(tmp_path / name)["value"] for name in ("once.csv", "twice.csv"))
    assert_allclose(twice, once)


def test_a_sequence_is_corrected_one_cycle_at_a_time(fit, expected, tmp_path):
    """The marks are those of single observations, so later ones can still be corrected."""
    (tmp_path / "0").write_bytes(sequence(list(map(observation, expected.itertuples())), False))
    for day in range(3):
        given = {"forecast": FORECAST[[SEEN + day]], "obs": tmp_path / str(day), "obs_type": TYPE}
        export(fit, to="dart", out=tmp_path / str(day + 1), **given)
    found = parse((tmp_path / "3").read_bytes(), "").observations
    assert_allclose([one.values[1] for one in found], expected["corrected"] + 273.15)


def test_jedis_correlation_function_is_written_only_on_request(fit, tmp_path):
    given = {"to": "jedi", "out": tmp_path / "jedi", "forecast": FORECAST, "obs": OBS}
    said = export(fit, between_places=True, **given)
    assert "prefer it" not in " ".join(said)
    export(fit, overwrite=True, **given)
    written = {path.name for path in (tmp_path / "jedi").iterdir()}
    assert written == {"obs.nc", "diagonal.yaml", "export.txt"}


@pytest.mark.parametrize("apart", [0, 1e-6])
def test_a_singular_correlation_function_is_refused(tmp_path, apart):
    """Two observations of one window are at one place, or a tenth of a metre apart."""
    folder, stored = STORED / "format-7/anywhere", xr.load_datatree(STORED / "format-7/expected.nc")
    obs = stored["reports"].to_dataset().to_dataframe()[["time", "lat", "lon", "value"]]
    twin = obs[:1].assign(lat=obs["lat"].iloc[0] + apart, value=obs["value"].iloc[0] + 0.1)
    given = {"to": "jedi", "forecast": stored["forecast"].to_dataset(), "between_places": True}
    with pytest.raises(InputError, match="would make R singular"):
        export(folder, out=tmp_path / "jedi", obs=pd.concat([obs, twin]), **given)
    assert not list(tmp_path.iterdir())


def test_moving_reports_as_a_table_and_as_a_sequence(tmp_path):
    folder, stored = STORED / "format-7/anywhere", xr.load_datatree(STORED / "format-7/expected.nc")
    obs, forecast = stored["reports"].to_dataset().to_dataframe(), stored["forecast"].to_dataset()
    obs = obs[["time", "lat", "lon", "value"]].sort_values("time", kind="stable")
    given = {"to": "dart", "forecast": forecast, "obs_type": TYPE}
    export(folder, out=tmp_path / "once", obs=obs, **given)
    with pytest.raises(InputError, match="corrected already"):
        export(folder, out=tmp_path / "twice", obs=tmp_path / "once", **given)
    unmarked = re.sub(r"(?m)2015\n(?=obdef)", "-1\n", (tmp_path / "once").read_text())
    (tmp_path / "unmarked").write_text(unmarked)
    export(folder, out=tmp_path / "twice", obs=tmp_path / "unmarked", **given)
    once, twice = (
        np.array(
            [x.values[0] - 273.15 for x in parse((tmp_path / name).read_bytes(), "").observations]
        )
        for name in ("once", "twice")
    )
    mean = bayes_reperr.predict(folder, forecast, at=obs)["mean"].values
    background = forecast["t"].interp(obs[["time", "lat", "lon"]].to_xarray()).values
    assert_allclose(np.sort(once), np.sort(obs["value"] - mean + background), atol=1e-3)
    assert_allclose(np.sort(once - twice), np.sort(mean - background), atol=1e-3)


def test_errtable_from_moving_reports(tmp_path):
    export(
        fit := bayes_reperr.load(STORED / "format-7/anywhere"),
        to="gsi",
        out=tmp_path / "rows",
        obs_type=183,
    )
    squares = (fit.held_out["observed"] - fit.held_out["interpolated"]) ** 2
    assert_allclose(
        np.loadtxt(tmp_path / "rows", skiprows=1)[:, 1], float(squares.mean()) ** 0.5, 1e-5
    )


def test_errtable_from_a_fit(fit, tmp_path):
    export(fit, to="gsi", out=tmp_path / "errtable", obs_type="181")
    head, *lines = (tmp_path / "errtable").read_text().splitlines()
    assert (head[:4], {len(line) for line in lines}, len(lines)) == (" 181", {73}, 33)
    table = np.array([[float(line[i : i + 12]) for i in range(1, 73, 12)] for line in lines])
    misses = cycling.REPORTS["value"].to_numpy().reshape(-1, 14) - cycling.INTERPOLATED
    assert list(table[[0, 20, 21, 22, 27, 32], 0]) == [1100, 100, 75, 50, 5, 0]
    assert_allclose(table[:, 1], np.sqrt(np.mean(misses[:SEEN] ** 2)), rtol=1e-5)
    assert (table[:, 2:] == 1e9).all()


@pytest.mark.slow
def test_dapper_does_better_with_our_operator(fit, tmp_path, elsewhere):
    """The manual's lines, in DAPPER's square-root filter, against the best of its diagonal Rs."""
    if not elsewhere("import sys; print(int(sys.version_info >= (3, 12)))"):
        pytest.skip("today's DAPPER needs Python 3.12")
    export(fit, to="dapper", out=tmp_path / "operator.npz")
    plain = Treatment.from_fit(fit, fit.operators["site"].values.tolist(), "inflated")
    observed = LATER.pivot(index="time", columns="site", values="value")[
        fit.operators["site"].values
    ]
    arrays = {"x": FORECAST.values.reshape(-1, 9)[SEEN - 1 :], "y": observed, "C": cycling.CLIMATE}
    np.savez(tmp_path / "world.npz", **arrays, G=plain.operator, bias=plain.offset, D=plain.error)
    manual = next(code for _, code in code_blocks("docs/systems.md") if "np.load" in code)
    adapter = ROOT / "bayes_reperr/assimilation/dapper_operator.py"
    ours, in_process, *diagonal = elsewhere(f"""{manual}
import runpy, dapper, dapper.da_methods, dapper.mods as modelling
world, a = np.load("world.npz"), {cycling.DAMPING}
def error(Obs):
    dapper.set_seed(1)
    Dyn = dict(M=9, model=lambda x, t, dt: 10 + a * (x - 10), noise=(1 - a * a) * world["C"])
    start = modelling.GaussRV(10, world["C"])
    times = modelling.Chronology(1, dko=1, K=300, BurnIn=5)
    method = dapper.da_methods.EnKF("Sqrt", N=100)
    method.assimilate(modelling.HiddenMarkovModel(Dyn, Obs, times, start), world["x"], world["y"])
    return float(np.sqrt(np.mean(method.stats.err.a ** 2)))
G, bias, D = world["G"], world["bias"], world["D"]
adapted = runpy.run_path({str(adapter)!r})["DapperObservations"]
rivals = (adapted(G, bias, k * D) for k in (0.25, 1, 2, 4, 16))
print([error(Obs), error(adapted(H, offset, R)), *map(error, rivals)])
""")
    assert 0 < np.argmin(diagonal) < 4
    assert ours < 0.9 * min(diagonal)
    assert in_process == pytest.approx(ours)

    stored, own = (
        np.load(tmp_path / "operator.npz"),
        Treatment.from_fit(fit, list(observed)).for_dapper(),
    )
    assert_allclose(own["model"](arrays["x"]), arrays["x"] @ stored["H"].T + stored["offset"])
    assert_allclose(own["noise"], stored["R"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": "dart"}, "Give the observations with --obs"),
        ({"to": "dart", "obs": OBS, "forecast": FORECAST}, "not a type of DART's"),
        (
            {"to": "dart", "obs": OBS, "forecast": FORECAST, "obs_type": "SAT_U_WIND_COMPONENT"},
            "m s-1",
        ),
        ({"to": "jedi", "obs": OBS, "forecast": FORECAST, "obs_type": "a: b"}, "No name of JEDI's"),
        ({"to": "gsi", "obs_type": 301}, "from 100 to 300"),
        ({"to": "gsi", "between_places": True}, "goes with --to jedi"),
        ({"to": "gsi"}, "Give the type with --obs-type"),
        ({"to": "gsi", "obs_type": "SYNOP"}, "numbers such as 181"),
        ({"to": "csv", "forecast": FORECAST}, "--forecast does nothing"),
        ({"to": "csv", "obs": OBS, "forecast": FORECAST, "background_sd": 0}, "positive"),
    ],
)
def test_a_bad_export_is_refused_and_leaves_nothing(fit, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        export(fit, out=tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_fit_to_one_level_exports_that_level(fit, tmp_path):
    summary = fit.summary
    inputs = summary.inputs | {"forecast": summary.inputs["forecast"] | {"level": "850 hPa"}}
    summary = replace(summary, inputs=inputs, settings=summary.settings | {"level": 850})
    forecast = FORECAST.expand_dims(plev=[850.0])
    forecast["plev"].attrs["units"] = "hPa"
    given = {"forecast": forecast, "obs": OBS, "obs_type": "RADIOSONDE_TEMPERATURE"}
    export(replace(fit, summary=summary), to="dart", out=tmp_path / "seq", **given)
    found = parse((tmp_path / "seq").read_bytes(), "").observations
    assert {tuple(one.place[2:]) for one in found} == {(85000, 2)}


def test_an_analysis_reads_dates_as_the_fit_did(fit):
    settings = fit.summary.settings
    settings = settings | {"table": settings["table"] | {"date_order": "dmy"}}
    fit = replace(fit, summary=replace(fit.summary, settings=settings))
    obs = LATER[LATER["time"] == "2002-06-07"].assign(time="07/06/2002")
    found = bayes_reperr.assimilate(fit, FORECAST.sel(time=["2002-06-07"]), obs)
    assert found["innovation"].count() == len(SITES)


def test_a_treatment_keeps_its_whole_error_under_another_persistence(fit):
    first = Treatment.from_fit(fit, SITES["site"], "persistent")
    second = first.persisting(0.001 * np.eye(len(SITES)), 0.5)
    assert_allclose(second.error + second.unresolved, fit.operators["R_predictive"], atol=1e-6)
    with pytest.raises(InputError, match="one or more of the fit"):
        Treatment.from_fit(bayes_reperr.load(STORED / "format-7" / "anywhere"), [])
