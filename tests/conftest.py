import gc
import importlib
import os
import warnings
from pathlib import Path

import hypothesis
import jax
import pytest

from bayes_reperr import threads
from bayes_reperr.cli import compile_quickly

if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Fits take longer if the workers' threads share cores. Our own threads still run in pairs.
    cores, worker = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER"][2:])
    os.sched_setaffinity(0, {cores[worker % len(cores)]})
    threads.workers = lambda: 2
gc.set_threshold(100_000)  # As the command does.
compile_quickly()
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Workers, and one run after another, share compiled code. `--cache-clear` forgets it."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        # On a day's first import, ArviZ 0.23 writes a stamp, for which two workers would race.
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module("arviz")
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests on real archives are all slow ones. The manual's take longest, and start first."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def broadcasting():
    """NumPyro's own distributions promote ranks, and users' models may."""
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("BAYES_REPERR_DATA")):
        pytest.skip("the real archives are absent: set BAYES_REPERR_DATA to their folder")
    return Path(folder)
