"""The time and memory of `fit` against the number of variables times levels.

Each layer has 36 fine cells, 9 coarse ones and 8 stations, on 500 dates.

python -m analyses.benchmarks.layers [MODEL...]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from analyses.benchmarks.processes import product
from bayes_reperr.systems import LayeredSystem, terrain

SHAPES = (1, 1), (2, 5), (4, 25)


def study(model: str, variables: int, levels: int, folder: Path) -> str:
    sizes = {f"v{index}": 10.0**-index for index in range(variables)}
    horizontal = terrain((3, 3), ratio=2).with_sites(range(8))
    system = LayeredSystem(horizontal, sizes, np.linspace(280, 1000, levels))
    truth, forecast = system.simulate(500)
    forecast.to_netcdf(folder / "forecast.nc")
    if model == "grid":
        truth.to_netcdf(folder / "truth.nc")
        system.sites.to_csv(folder / "sites.csv", index=False)
        given = "--truth", folder / "truth.nc", "--sites", folder / "sites.csv"
    else:
        system.reports(truth).to_csv(folder / "obs.csv", index=False)
        given = "--obs", folder / "obs.csv"
    common = "--forecast", folder / "forecast.nc", "--var", ",".join(sizes), "--quiet"
    return str(product("fit", *given, *common, "--out", folder / "fit"))


if __name__ == "__main__":
    for model in sys.argv[1:] or ["sites", "grid"]:
        for shape in SHAPES:
            with TemporaryDirectory() as folder:
                print(model, np.prod(shape), study(model, *shape, Path(folder)), flush=True)
