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
folder, stored = sys.argv[1], xarray.load_datatree(sys.argv[2])
if stored.children:
    state, obs = stored["forecast"].to_dataset(), stored["reports"].to_dataset().to_dataframe()
else:
    state, obs = stored["forecast"].rename("state"), stored["reports"].to_dataframe("value")
given = {"obs": obs.reset_index()}
if "predictors" in stored:
    given["predictors"] = stored["predictors"].to_dataset()
bayes_reperr.predict(folder, state, **given)
bayes_reperr.assimilate(folder, background=state, **given)
bayes_reperr.export(folder, to="csv", out="corrected.csv", forecast=state, **given)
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


@pytest.mark.parametrize(
    "name", ["format-5/sites", "format-5/grid", "format-6/grid", "format-7/anywhere"]
)
def test_a_cycle_loads_nothing_that_only_fitting_needs(name, tmp_path):
    folder = STORED / name
    command = [sys.executable, "-c", CYCLE, folder, folder.parent / "expected.nc"]
    ran = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert ran.stdout == "set()\n", ran.stderr
