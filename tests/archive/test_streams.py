"""Streamed and distributed reductions, against those in memory."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import lat_lon_pair, run, sites_table
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays
from hypothesis.strategies import sampled_from
from numpy.testing import assert_allclose

import bayes_reperr
from bayes_reperr import cluster
from bayes_reperr.archive import training
from bayes_reperr.archive.io.fields import reader as fields
from bayes_reperr.archive.matching.cells import Survey
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.series.cycles import Cycles
from bayes_reperr.archive.series.streams import Stream, mapped, moments
from bayes_reperr.inference.families.family import Family
from bayes_reperr.models.stations.grid import GridReducer
from bayes_reperr.models.stations.problem import estimate_of
from bayes_reperr.models.stations.spectral.reducer import SpectralReducer

MODELS = ["grid", "spectral"]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def address():
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as local:
        yield local.scheduler_address


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(fields, "_MOST_HELD", 0)


def both(truth, forecast):
    """The archive in memory and as a stream, each with its notes."""
    for streamed in (False, True):
        needs = Needs(takes_streams=streamed)
        archive, _ = training.of_fields(truth, ForecastSources(forecast), notes := Notes(), needs)
        assert isinstance(archive.series, Stream) == streamed
        yield archive, list(map(str, notes))


def reducer_of(model, archive):
    return GridReducer(archive) if model == "grid" else SpectralReducer("bands")


def statistics(archive, reducer, cycles=()):
    tree = estimate_of(archive, reducer, Cycles.over(cycles, archive.dates), Family()).to_tree()
    return {
        f"{node.path}/{name}": a.values
        for node in tree.subtree
        for name, a in node.data_vars.items()
    }


def assert_same(found, expected, tolerance=1e-10):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(
            found[name], values, 0, tolerance * np.abs(values).max(initial=0), err_msg=name
        )


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_stream_holds_what_is_read_into_memory(tmp_path, format):
    truth, forecast = lat_lon_pair()
    truth[:, 0, 0], truth[:50, 1, 1], truth[7], truth[:, 2, 2] = np.nan, np.nan, np.nan, 4
    late = (truth[25:] + 273.15).assign_attrs(units="K")[::-1, ::-1].transpose("lon", ...)
    truth[:25].to_netcdf(tmp_path / "a.nc", format=format)
    truth[20:25].to_netcdf(tmp_path / "b.nc", format=format)
    late.to_netcdf(tmp_path / "c.nc", format=format)
    (held, notes), (streamed, same_notes) = both(tmp_path / "*.nc", forecast[3:])
    assert held.truth.shape == (56, 45)
    assert_allclose(streamed.truth, held.truth, rtol=0)
    assert same_notes == notes


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=sampled_from([0, 1, np.nan])))
def test_a_survey_finds_the_cells_that_vary(values):
    for series in values, Stream(values.__getitem__, np.arange(len(values)), values.shape[1]):
        survey = Survey.of(series)
        distinct = pd.DataFrame(values).nunique()
        assert list(survey.varying) == list(distinct > 1)
        assert list(survey.empty) == list(distinct == 0)
        assert list(survey.gaps) == list(np.isnan(values).sum(axis=0))


@pytest.mark.parametrize("cycles", [(), ("seasonal",)])
@pytest.mark.parametrize("model", MODELS)
def test_streamed_statistics_equal_those_in_memory(model, cycles):
    (held, _), (streamed, _) = both(*lat_lon_pair(400))
    reducer = reducer_of(model, held)
    for dates in (np.arange(400), np.r_[:100, 190:400], np.r_[:70, 170:400], np.arange(80, 400)):
        expected = statistics(held.on(dates), reducer_of(model, held), cycles)
        assert_same(statistics(streamed.on(dates), reducer, cycles), expected)


@pytest.mark.parametrize("model", MODELS)
def test_a_large_mean_costs_no_accuracy(model):
    """The values are multiples of 2^-20, so that adding 2^30 loses nothing."""
    truth, forecast = ((field * 2**20).round() / 2**20 for field in lat_lon_pair())
    (_, (plain, _)), (_, (shifted, _)) = both(truth, forecast), both(truth + 2**30, forecast)
    assert_allclose(moments(shifted.series)[1], truth.std("time").values.ravel(), rtol=1e-12)
    found, expected = (statistics(one, reducer_of(model, one)) for one in (shifted, plain))
    name = "/model/truth/gram" if model == "grid" else "/model/power"
    assert_same({name: found[name]}, {name: expected[name]})


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_gives_the_same_statistics_though_a_worker_dies(model, address, tmp_path):
    truth, forecast = lat_lon_pair(200)
    truth.to_netcdf(tmp_path / "truth.nc")
    (held, _), (streamed, _) = both(tmp_path / "truth.nc", forecast)
    tester, died = os.getpid(), tmp_path / "died"

    def dying(rows, dates):
        if os.getpid() != tester and 120 in dates and not died.exists():
            died.touch()
            os._exit(1)
        return rows

    fragile = replace(streamed, series=mapped(dying, streamed.series, np.arange(200)))
    with cluster.using(address):
        found = statistics(fragile, reducer_of(model, held))
    assert died.exists()
    assert_same(found, statistics(held, reducer_of(model, held)))


@pytest.mark.slow
def test_an_active_client_runs_the_sums_and_the_folds_of_a_fit(address):
    truth, forecast = lat_lon_pair(100)
    options = {"truth": truth, "forecast": forecast, "sites": sites_table(), "progress": False}
    options |= {"model": "spectral", "form": "gaussian"}
    alone = bayes_reperr.fit(**options)
    with Client(address) as client:
        client.wait_for_workers(2)
        spread = bayes_reperr.fit(**options)
        jobs = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        assert sum(client.run(lambda: "numpyro" in __import__("sys").modules).values())
    assert jobs > 20
    xr.testing.assert_allclose(spread.operators, alone.operators, rtol=1e-10)
    xr.testing.assert_allclose(spread.held_out, alone.held_out, rtol=1e-10)


def test_a_scheduler_that_cannot_be_used_is_named(capsys, tmp_path):
    options = "--truth=a.nc", "--forecast=b.nc", f"--out={tmp_path / 'fit'}"
    code, printed = run(capsys, "fit", *options, "--scheduler=nonsense://127.0.0.1:1")
    assert (code, "No Dask scheduler" in printed) == (2, True)
    with LocalCluster(n_workers=0, **LOOPBACK) as empty:
        code, printed = run(capsys, "fit", *options, f"--scheduler={empty.scheduler_address}")
    assert (code, "no workers" in printed) == (2, True)
