"""Score the product, today's practice and two scikit-learn peers on the real splits.

python -m analyses.real_data.held_out [MODEL...]
"""

import sys

import numpy as np
import pandas as pd

import bayes_reperr
from analyses.figures import panels, save
from analyses.real_data import rivals, splits
from bayes_reperr import plots


def study(name: str, models: list[str]) -> pd.DataFrame:
    split = splits.load(name)
    train, test, sites = split.train, split.test, split.sites
    observed = split.truth.sel(sites.to_xarray()[["lat", "lon"]], method="nearest").values
    interpolated = rivals.at_sites(split.forecast, sites)
    cells = split.forecast.values.reshape(len(observed), -1)

    rows = {"practice": rivals.practice(observed[train], interpolated[train], interpolated[test])}
    for count in (16, cells.shape[1]):
        near = rivals.nearest_cells(split.forecast, sites, count)
        rows[f"ridge, {count} cells"] = rivals.ridge(
            observed[train], cells[train], cells[test], near
        )
    for model in models:
        fit = bayes_reperr.fit(
            truth=split.truth[train],
            forecast=split.forecast[train],
            sites=sites,
            model=model,
            progress=False,
        )
        mean = bayes_reperr.predict(fit, split.forecast[test])["mean"].values
        rows[model] = mean, fit.operators["R_predictive"].values
        print(f"{name}, {model}: {fit.summary.diagnostics}", *fit.summary.cautions, sep="\n  ")
        if (name, model) == ("iberia-interleaved", "grid"):
            draw(fit)
        if name == "era5" and "S" in fit.operators:
            print(f"Largest error of S: {box_mean_error(fit):.2g}")
    return pd.DataFrame({k: rivals.scores(observed[test], v) for k, v in rows.items()}).T


def draw(fit: bayes_reperr.Fit) -> None:
    figure, axes = panels(1, 2)
    figure.set_size_inches(9, 3)
    plots.error_map(fit, axes[0])
    plots.correlation_by_distance(fit, axes[1])
    save(figure, "iberia")


def box_mean_error(fit: bayes_reperr.Fit) -> float:
    """The coarse ERA5 cells are exact means of 4 x 4 fine ones, and a degree wide."""
    S = fit.operators["S"]
    inside = [abs(S[f"coarse_{c}"] - S[f"fine_{c}"]) < 0.5 for c in ("lat", "lon")]
    return float(np.abs(S - (inside[0] & inside[1]) / 16).max())


if __name__ == "__main__":
    for name in splits.NAMES:
        print(study(name, sys.argv[1:] or ["grid", "sites"]).round(3).to_string(), flush=True)
