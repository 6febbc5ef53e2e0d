"""Least bulk ESS per second on example C, as whole processes, beside hand-written peers.

python -m analyses.benchmarks.speed PYTHON [dense] [latent]

PYTHON is an interpreter that has pymc, nutpie and netCDF4. Run 0 warms its caches and
ours. The two slow peers run only if they are named, and each is stopped after 400 s.
The latent one needs 15 GiB.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from analyses.benchmarks.processes import Cost, measure, product
from bayes_reperr import simulate
from bayes_reperr.inference.sampling.diagnostics import diagnose

PEERS, LIMIT = Path(__file__).parent / "peers", 400
NAMES = "smooth_sd", "length", "gain", "damping", "white_sd", "noise_sd"
ITERATIONS = {"dense": 150, "latent": 20}
"""Of warm-up, and as many again of sampling, in each of two chains."""


def show(name: str, cost: Cost, draws: xr.Dataset | np.lib.npyio.NpzFile) -> float:
    found = diagnose({key: np.asarray(draws[key]) for key in NAMES}, 0)
    print(
        f"{name}: {cost}, ESS {found.ess_bulk:.0f}, R-hat {found.rhat:.3f}, "
        f"{found.ess_bulk / cost.seconds:.2f} a second; means",
        *(f"{np.asarray(draws[key]).mean():.4f}" for key in NAMES),
        flush=True,
    )
    return found.ess_bulk / cost.seconds


def beside_pymc(command: Callable[..., Cost], python: str, folder: Path) -> None:
    noise = {"truth_noise_sd": 0.1, "map_noise_sd": 0.05}
    simulate("example-c", out=folder, dates=500, coarse=16, beta=1 / 6, **noise)
    files = [f"--{path.stem}={path}" for path in folder.glob("[tfs]*")]
    options = "--model=spectral --form=gaussian --periodic --quiet --overwrite".split()  # noqa: SIM905
    for run in range(6):
        cost = command("fit", *files, *options, "--out", folder.parent / "fit")
        draws = xr.load_dataset(folder.parent / "fit" / "posterior.nc", group="posterior")
        ours = show(f"bayes-reperr fit, run {run}", cost, draws)
        cost = measure(python, PEERS / "expert.py", folder)
        theirs = show(f"PyMC with nutpie, run {run}", cost, np.load(folder / "draws.npz"))
        print(f"Run {run}: {ours / theirs:.2f} times PyMC's rate")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        beside_pymc(product, sys.argv[1], folder := Path(name) / "c")
        for model in sys.argv[2:]:
            try:
                cost = measure(
                    "timeout",
                    LIMIT,
                    sys.executable,
                    PEERS / "by_hand.py",
                    folder,
                    model,
                    ITERATIONS[model],
                )
                show(f"NumPyro, {model}", cost, np.load(folder / "draws.npz"))
            except subprocess.CalledProcessError as error:
                print(f"NumPyro, {model}: no result in {LIMIT} s (exit code {error.returncode})")
