"""Whole commands that are interrupted, run out of disk, or are run twice."""

import resource
import shutil
import signal

import pytest
import xarray as xr
from builders import STORED, run

import bayes_reperr
from bayes_reperr.inference.sampling.chains import Chains
from bayes_reperr.systems import example_b

SYSTEM = example_b().with_map_noise(0.3)


def contents(folder):
    return {path: path.is_dir() or path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def earlier(tmp_path):
    return shutil.copytree(STORED / "format-1" / "dense", tmp_path / "result")


def test_ctrl_c_while_sampling_leaves_everything_as_it_was(earlier, tmp_path, capsys, monkeypatch):
    for field, name in zip(SYSTEM.simulate(100), ("truth", "forecast"), strict=True):
        field.to_netcdf(tmp_path / name)
    before = contents(tmp_path)
    monkeypatch.setattr(Chains, "_widen", lambda self: signal.raise_signal(signal.SIGINT))
    files = f"--truth={tmp_path / 'truth'}", f"--forecast={tmp_path / 'forecast'}"
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    code, _ = run(capsys, "fit", *files, "--model=dense", "--out", earlier, "--overwrite")
    signal.signal(signal.SIGINT, usual)
    assert code == 130
    assert contents(tmp_path) == before


@pytest.mark.parametrize("room", [100, 20_000, 280_000])
def test_a_full_disk_leaves_everything_as_it_was(earlier, tmp_path, room):
    """The writes really fail: in the summary, in a NetCDF file, and near the end."""
    fit, before = bayes_reperr.load(STORED / "arviz-1"), contents(tmp_path)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(bayes_reperr.InputError, match="free space"):
            bayes_reperr.save(fit, earlier, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result_on_any_number_of_cores(monkeypatch):
    truth, forecast = SYSTEM.simulate(100)

    def fit(seed, cores):
        monkeypatch.setattr("bayes_reperr.threads.workers", lambda: cores)
        return bayes_reperr.fit(truth=truth, forecast=forecast, model="dense", seed=seed)

    first, again, other = fit(1, 1), fit(1, 3), fit(2, 1)
    for part in "operators", "posterior", "held_out":
        xr.testing.assert_identical(getattr(first, part), getattr(again, part))
    assert not first.operators["Rf"].equals(other.operators["Rf"])


def test_a_new_export_keeps_the_users_files_but_none_of_another_fit(tmp_path):
    bayes_reperr.export(STORED / "format-1" / "grid", to="csv", out=tmp_path / "over")
    (tmp_path / "over" / "mine.csv").touch()
    for name in "over", "fresh":
        bayes_reperr.export(STORED / "arviz-1", to="csv", out=tmp_path / name, overwrite=True)
    over, fresh = ({path.name for path in (tmp_path / n).iterdir()} for n in ("over", "fresh"))
    assert over == fresh | {"mine.csv"}
