"""What the command does before its work, in a process of its own."""

import os
import subprocess
import sys

import pytest
from builders import STORED

HELP_THEN_COMPILE = """
import contextlib, sys
from bayes_reperr.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax
jax.jit(lambda x: x + 1)(1.0)
"""
CYCLE = """
import sys, xarray, bayes_reperr
stored = xarray.load_dataset(sys.argv[2])
state, obs = stored["forecast"].rename("state"), stored["reports"].to_dataframe("value")
bayes_reperr.predict(sys.argv[1], state, obs=obs.reset_index())
bayes_reperr.assimilate(sys.argv[1], background=state, obs=obs.reset_index())
print({"jax", "arviz_stats", "scipy.stats", "matplotlib"} & set(sys.modules))
"""


def start(cache):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    settings["XDG_CACHE_HOME"] = str(cache)
    command = [sys.executable, "-c", HELP_THEN_COMPILE]
    return subprocess.run(command, env=settings, capture_output=True, text=True, check=True)


def test_help_loads_no_numerics_and_compiled_code_is_kept(tmp_path):
    start(tmp_path)
    assert list((tmp_path / "bayes-reperr").iterdir())
    assert start(tmp_path).stderr == ""


def test_a_cache_that_cannot_be_made_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert start(tmp_path / "file").stderr == ""


@pytest.mark.parametrize("model", ["sites", "grid"])
def test_a_cycle_loads_nothing_that_only_fitting_needs(model):
    folder = STORED / "format-5"
    command = [sys.executable, "-c", CYCLE, folder / model, folder / "expected.nc"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "set()\n"
