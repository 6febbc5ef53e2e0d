"""How bias, folding and beam geometry distort the plain estimate of Q, and what diagnose finds.

python -m analyses.innovations.radar
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from analyses.figures import BLUE, GREY, RED, panels, save
from bayes_reperr import diagnose
from bayes_reperr.innovations import Innovations
from bayes_reperr.systems import Radar

ALL = Radar()
CLEAN = replace(ALL, wind_bias=(0, 0), radial_bias=0, nyquist=1000)
SIZE, SEEDS = (48, 4000, 20), range(40)
PLAIN = {"bias": "none", "outliers": 0}
FAULTS = {
    "bias": (replace(ALL, nyquist=1000), []),
    "folding": (replace(CLEAN, nyquist=ALL.nyquist), ["nyquist"]),
    "beam geometry": (CLEAN, ["azimuth"]),
}
"""Each with the columns that the plain estimate ignores."""
EXACT = {
    "bias": 2.115,
    "observation_error": 1,
    "predictability_error": 1,
    "model_error": 2,
    "length": 20,
}


def draw(ax: Axes, binned: xr.Dataset, colour: str, label: str) -> None:
    r, found = binned["distance"].values, binned["model_error"]
    exact = ALL.model_error.covariances(r)
    parts = (
        binned[f"model_error{end}"].values.reshape(len(r), -1).T for end in ("", "_lower", "_upper")
    )
    for line, value, lower, upper in zip(("-", "--"), *parts, strict=False):
        ax.plot(r, value, line, color=colour)
        ax.fill_between(r, lower, upper, color=colour, alpha=0.2, linewidth=0)
    for line, value, name in zip(("-", "--"), exact.T, ("longitudinal", "transverse"), strict=True):
        ax.plot(r, value, line, color=GREY, linewidth=1, label=f"true Q, {name}")
    ax.set(title=label, xlabel="distance (km)", ylabel="covariance (m² s⁻²)")
    worst = np.abs(found.values.reshape(len(r), -1) - exact).max()
    print(f"{label}: variance {binned['model_error_variance']:.2f}, largest error {worst:.2f}")


def ours(seed: int) -> dict[str, float]:
    given = Innovations.of(*ALL.simulate(*SIZE, seed=seed))
    found = diagnose(given, correlation="gaussian", split=True, progress=False)
    binned, group = found.by_distance["all"], found.groups.loc["all"]
    exact = ALL.model_error.covariances(binned["distance"])
    inside = (binned["model_error_lower"] < exact) & (exact < binned["model_error_upper"])
    row = {
        "Q by distance covers": inside.mean().item(),
        "converged": found.posteriors["all"].attrs["converged"],
    }
    row["Daley's variance"] = binned["model_error_variance"].item()
    for part, value in EXACT.items():
        row[part] = group[f"split_{part}"]
        row[f"{part} covers"] = group[f"split_{part}_lower"] < value < group[f"split_{part}_upper"]
    return row


if __name__ == "__main__":
    figure, axes = panels(2, 2)
    for ax, (name, (radar, ignored)) in zip(axes, FAULTS.items(), strict=False):
        rows, members = radar.simulate(*SIZE)
        found = diagnose(Innovations.of(rows.drop(columns=ignored), members), **PLAIN)
        draw(ax, found.by_distance["all"], RED, f"ignoring {name}")
    found = diagnose(Innovations.of(*ALL.simulate(*SIZE)))
    draw(axes[3], found.by_distance["all"], BLUE, "diagnose, with all three present")
    axes[3].legend(frameon=False)
    save(figure, "radar")
    print(pd.DataFrame(map(ours, SEEDS)).astype(float).agg(["mean", "sem"]).T.round(3))
