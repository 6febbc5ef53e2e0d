"""Score the product, today's practice and two scikit-learn peers on the real splits.

python -m analyses.real_data.held_out [MODEL...]
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.covariance import LedoitWolf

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
        given = observed[train], cells[train], cells[test], near
        mean, residuals = rivals.ridge_with_residuals(*given)
        rows[f"ridge, {count} cells"] = mean, LedoitWolf().fit(residuals).covariance_
        rows[f"ridge, {count} cells, with reports"] = rivals.running(
            mean, residuals, observed[test]
        )
    reports = (
        split.forecast["time"][test]
        .to_dataframe(name="day")
        .reset_index()[["time"]]
        .merge(sites[["site"]], how="cross")
    )
    reports["value"] = observed[test].ravel()
    for model in models:
        fit = bayes_reperr.fit(
            truth=split.truth[train],
            forecast=split.forecast[train],
            sites=sites,
            model=model,
            progress=False,
        )
        rows[model] = predicted(fit, split.forecast[test])
        rows[f"{model}, with reports"] = predicted(fit, split.forecast[test], obs=reports)
        rows[f"{model}, operators alone"] = from_operators(fit, split.forecast[test])
        print(f"{name}, {model}: {fit.summary.diagnostics}", *fit.summary.cautions, sep="\n  ")
        if (name, model) == ("iberia-interleaved", "grid"):
            draw(fit)
        if name == "era5" and "S" in fit.operators:
            print(f"Largest error of S: {box_mean_error(fit):.2g}")
    return pd.DataFrame({k: rivals.scores(observed[test], v) for k, v in rows.items()}).T


def predicted(fit: bayes_reperr.Fit, forecast: object, **options: object) -> rivals.Prediction:
    found = bayes_reperr.predict(fit, forecast, covariance=True, **options)
    return found["mean"].values, found["covariance"].values


def from_operators(fit: bayes_reperr.Fit, forecast: xr.DataArray) -> rivals.Prediction:
    """What a system gets that takes H G_p, the bias and R_predictive."""
    o = fit.operators
    states = forecast.sel(lat=o["coarse_lat"], lon=o["coarse_lon"], method="nearest").values
    centre = o["Hf"].values @ o["forecast_mean"].values + o["bias_offset"].values
    return centre + (states - o["forecast_mean"].values) @ o["HGp"].values.T, o[
        "R_predictive"
    ].values


def draw(fit: bayes_reperr.Fit) -> None:
    figure, axes = panels(1, 2)
    figure.set_size_inches(9, 3)
    plots.error_map(fit, axes[0], projected=True)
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
