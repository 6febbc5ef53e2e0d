"""Cycled experiments on the real archives, and on a twin whose own dynamics are known.

python -m analyses.real_data.experiments FOLDER [CASE ...]

The fits and the reports are kept in FOLDER, and a fit that is there is used again.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bayes_reperr
from analyses.real_data import splits
from bayes_reperr.systems import lorenz96_twin

CASES = ("iberia-long", "iberia-interleaved", "iberia-thin", "era5", "winds", "twin")
SHARES = (0.5, 0.1, 0.02)
"""Of the climatological variance, in the background of one analysis."""


def fitted(folder: Path, **archive: object) -> bayes_reperr.Fit:
    if not folder.exists():
        bayes_reperr.fit(**archive, out=folder, progress=False)
    return bayes_reperr.load(folder)


def run(folder: Path, fit: bayes_reperr.Fit, **given: object) -> None:
    began = time.perf_counter()
    found = bayes_reperr.experiment(fit, **given, out=folder, overwrite=True, progress=False)
    print(f"\n{folder.name}: {time.perf_counter() - began:.0f} s\n{found.table.to_string()}")
    print(*found.findings, found.advice.options.round(3), sep="\n")
    print(found.methods.filter(regex="(residual|background|claimed)_rmse$").round(3), flush=True)


def of_fields(folder: Path, case: str) -> None:
    """The thin network is every fourth site of iberia-long."""
    split = splits.load(case.replace("thin", "long"))
    sites = split.sites[:: 4 if "thin" in case else 1]
    archive = {"truth": split.truth[split.train], "forecast": split.forecast[split.train]}
    fit, places = fitted(folder / case, **archive, sites=sites), sites.set_index("site").to_xarray()
    obs = split.truth[split.test].sel(lat=places["lat"], lon=places["lon"], method="nearest")
    obs = obs.to_dataframe("value").reset_index()[["time", "site", "value"]]
    run(folder / f"{case}-experiment", fit, forecast=split.forecast[split.test], obs=obs)
    print(with_better_backgrounds(fit))


def winds(folder: Path) -> None:
    obs, forecast = (splits.DATA / "medwind" / name for name in ("quikscat.csv.gz", "ecmwf.nc"))
    reports = pd.read_csv(obs)
    earlier = reports[reports["time"].rank(method="dense") <= 9]
    fit = fitted(folder / "winds", obs=earlier, forecast=forecast)
    run(folder / "winds-experiment", fit, forecast=forecast, obs=reports)


def twin(folder: Path) -> None:
    """The same reports, with the stand-in and with the twin's own forecast model."""
    system = lorenz96_twin()
    archive, later = system.simulate(3000, system.network("even", 16)), 2000
    fit = fitted(
        folder / "twin", obs=archive.obs, forecast=archive.forecast, periodic=True, end=str(later)
    )
    for name, dynamics in (("stand-in", None), ("own", jax.jit(system.model))):
        given = {"forecast": archive.forecast, "obs": archive.obs, "dynamics": dynamics}
        run(folder / f"twin-{name}", fit, **given)
    print(with_better_backgrounds(fit))


def with_better_backgrounds(fit: bayes_reperr.Fit) -> pd.DataFrame:
    """The error of one analysis with plain interpolation, over that with the corrected operator.

    This is the closed form under the fit's law, for a background whose error has a share of the
    climatological covariance. The state-dependent bias has the rest.
    """
    G, H, C, R = (fit.operators[name].values for name in ("Hf", "HGp", "Pf", "R_predictive"))
    Pbb, rows = (H - G) @ C @ (H - G).T, {}

    def error(share: float, tangent: np.ndarray, assumed: np.ndarray, bias: np.ndarray) -> float:
        K = np.linalg.solve(share * tangent @ C @ tangent.T + assumed, share * tangent @ C).T
        left = np.eye(len(C)) - K @ H
        return np.sqrt(np.trace(share * left @ C @ left.T + K @ (R + (1 - share) * bias) @ K.T))

    for share in SHARES:
        diagonal = min(
            error(share, G, x * np.diag((R + Pbb).diagonal()), Pbb)
            for x in np.geomspace(0.1, 1000, 60)
        )
        plain = {
            "tuned diagonal": diagonal,
            "R_f": error(share, G, R, Pbb),
            "R_f + P_bb": error(share, G, R + Pbb, Pbb),
        }
        rows[share] = {name: x / error(share, H, R, 0 * Pbb) for name, x in plain.items()}
    return (
        pd.DataFrame(rows).round(3).rename_axis(f"P_bb / R_f = {np.trace(Pbb) / np.trace(R):.2f}")
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bayes_reperr.DataWarning)
    for chosen in sys.argv[2:] or CASES:
        {"winds": winds, "twin": twin}.get(chosen, partial(of_fields, case=chosen))(
            Path(sys.argv[1])
        )
