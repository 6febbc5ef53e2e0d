"""What the command does before its work, in a process of its own."""

import os
import subprocess
import sys

HELP_THEN_COMPILE = """
import contextlib, sys
from bayes_reperr.cli import main
with contextlib.suppress(SystemExit):
    main(["fit", "--help"])
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax
jax.jit(lambda x: x + 1)(1.0)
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
