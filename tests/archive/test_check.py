"""`check` says what `fit` would read, and neither it nor a refusal waits for JAX."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from builders import STORED, lat_lon_pair, run
from weather import (
    COARSE,
    FINE,
    OBSERVED,
    REPORTS,
    SITES,
    at_sites,
    check_fields,
    check_observations,
    saved,
)

import bayes_reperr
from bayes_reperr import DataWarning, InputError
from bayes_reperr.inference.families.error_model import family_named
from bayes_reperr.models import spec
from bayes_reperr.models.stations import fitting
from bayes_reperr.models.stations.spectral.forms import FORMS


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(REPORTS.assign(value=1.8 * REPORTS["value"] + 32, units="degF")[1:], "obs.csv")
    saved(COARSE, "coarse.nc")
    saved(lat_lon_pair(80)[1], "known.nc")
    return "--obs", "obs.csv", "--forecast", "coarse.nc"


def test_json_has_the_innovations_in_the_units_of_the_forecast(files, capsys):
    code, printed = run(capsys, "check", *files, "--json", "--end", "2020-03-05")
    innovations = (OBSERVED + 273.15 - at_sites(COARSE))[:60].ravel()[1:]
    assert code == 0
    assert json.loads(printed) == {
        "dates": 60,
        "sites": 5,
        "reports": 299,
        "mean_latitude": pytest.approx(50.9),
        "mean_innovation": pytest.approx(innovations.mean()),
        "sd_innovation": pytest.approx(innovations.std()),
        "notes": [
            "Dates of coarse.nc (4): outside the chosen period.",
            "Rows of obs.csv (20): outside the chosen period.",
        ],
        "cautions": [],
        "units": "K",
    }


def test_python_has_the_fields_of_the_json(files):
    found = bayes_reperr.check(obs="obs.csv", forecast="coarse.nc")
    printed = json.loads(found.to_json())
    assert printed == {name: getattr(found, name) for name in printed}


def test_the_words(files, capsys):
    printed = " ".join(run(capsys, "check", *files)[1].split())
    for words in (
        "in degF",
        "64 dates, 2020-02-20 to",
        "6 hours apart",
        "5 sites lie in lat 50.25",
    ):
        assert words in printed


def test_fit_is_given_what_check_shows_and_is_cautioned_first(monkeypatch):
    def stop(spec, archive, network, provenance):
        raise StopIteration(archive.seen_by(network.truth_operator), provenance.notes)

    monkeypatch.setattr(fitting, "fit_archive", stop)
    sources = {"truth": FINE, "forecast": COARSE.shift(time=1)[1:]}
    with pytest.warns(DataWarning) as warned, pytest.raises(StopIteration) as stopped:
        bayes_reperr.fit(**sources)
    (observed, notes), found = stopped.value.args, bayes_reperr.check(**sources)
    assert np.array_equal(observed, found.pairs["observed"])
    assert [str(one.message) for one in warned] == notes.cautions == found.cautions


@pytest.mark.parametrize(
    ("forecast", "caution"),
    [
        (COARSE.copy(data=COARSE.values[::-1]), "explains next to nothing"),
        (COARSE.copy(data=COARSE.values[:, ::-1, ::-1]), "differences between sites"),
        (COARSE.shift(time=4)[4:], "forecast of 24 hours later"),
        (COARSE.shift(time=-1)[:-1], "forecast of 6 hours earlier"),
    ],
)
def test_wrong_dates_and_scrambled_cells_are_cautioned_of(forecast, caution):
    assert caution in " ".join(check_fields(forecast=forecast).cautions)
    assert caution in " ".join(check_observations(REPORTS, forecast).cautions)


def test_a_shared_season_does_not_hide_wrong_dates():
    season = 10 * np.sin(np.arange(64) / 10)[:, None, None]
    wrong = COARSE.copy(data=COARSE.values[np.arange(64) * 27 % 64] + season)
    assert "one date to the next" in check_fields(FINE + season, wrong).cautions[0]


def test_the_page_keeps_names_as_text(tmp_path):
    stuck = REPORTS.assign(value=REPORTS["value"].mask(REPORTS.index.isin(range(2, 60, 5)), 3))
    check_observations(stuck.replace("K9", "<b>$x^$"), out=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert (page.count("<img"), page.count("&lt;b&gt;$x^$"), page.count("<b>")) == (2, 1, 0)
    with pytest.raises(InputError, match="--overwrite"):
        check_observations(REPORTS, out=tmp_path / "page.html")


def test_it_refuses_what_a_model_or_a_family_would():
    with pytest.raises(InputError, match="lognormal family takes only positive"):
        check_observations(REPORTS, family="lognormal")
    with pytest.raises(InputError, match="needs a fine field"):
        check_observations(REPORTS, model="grid")
    gappy = FINE.where(np.random.default_rng(0).random(FINE.shape) > 0.2)
    with pytest.raises(InputError, match="scattered gaps"):
        check_fields(gappy)
    assert (
        check_fields(gappy, model="sites").reports
        == np.isfinite(gappy.sel(SITES[["lat", "lon"]].to_xarray())).sum()
    )


def test_the_names_that_are_known_without_jax_are_those_that_are_built():
    assert tuple(FORMS) == spec.FORMS
    assert [family_named(name).name for name in spec.FAMILIES] == list(spec.FAMILIES)


WITHOUT_JAX = """
import json, sys
from bayes_reperr.cli import main
for code, *command in json.loads(sys.argv[1]):
    try:
        main(command)
    except SystemExit as done:
        assert (done.code, "jax" in sys.modules) == (code, False), command
"""


def test_check_and_refusals_load_no_jax(files):
    fit, new = str(STORED / "arviz-1"), ["--out", "new"]
    saved(pd.DataFrame({"time": ["2001-01-01"], "site": ["C"], "value": ["1.2.3"]}), "bad.csv")
    commands = [
        [0, "check", *files, "--out", "page.html"],
        [2, "check", *files, "--obs-units", "K"],
        [2, "fit", *files, *new, "--obs-units", "K"],
        [2, "fit", *files, *new, "--family", "cauchy"],
        [2, "fit", *files, *new, "--model", "absent.py"],
        [2, "predict", fit, "--forecast", "coarse.nc", *new],
        [2, "predict", "absent", "--forecast", "known.nc", *new],
        [2, "predict", fit, "--forecast", "known.nc", "--sites", "bad.csv", *new],
        [2, "assimilate", fit, "--background", "known.nc", "--obs", "bad.csv", *new],
        [2, "export", "absent", "--to", "csv", *new],
        [2, "export", fit, "--to", "csv", "--out", "obs.csv"],
        [2, "compare", fit, "absent"],
        [2, "diagnose", "bad.csv"],
        [2, "diagnose", "obs.csv", "--fit", "absent"],
        [2, "simulate", "example-z", *new],
        [2, "demo", "--out", "obs.csv"],
    ]
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_JAX, json.dumps(commands)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("role", "observed", "forecast"),
    [
        ("truth", "iberia/eobs_tas.nc", "iberia/ncep_tas.nc"),
        ("truth", "iberia/eobs_pr.nc", "iberia/ncep_pr.nc"),
        ("obs", "iberia/stations_tas.csv", "iberia/ncep_tas.nc"),
        ("obs", "iberia/stations_pr.csv", "iberia/ncep_pr.nc"),
        ("truth", "era5-uk/fine_t2m.nc", "era5-uk/coarse_t2m.nc"),
    ],
)
def test_sound_real_archives_raise_no_alarm(real_data, role, observed, forecast):
    found = bayes_reperr.check(**{role: real_data / observed}, forecast=real_data / forecast)
    assert not found.cautions
    assert not any("stuck" in note or "taken as missing" in note for note in found.notes)
