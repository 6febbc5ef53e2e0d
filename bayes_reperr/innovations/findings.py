"""A diagnosis in words: what its numbers mean, and where to doubt them."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.errors import listing
from bayes_reperr.innovations.estimates import Estimates

_FEW = 30
_MOST_NOTES = 20
DESROZIERS = {
    "mean_innovation": "mean innovation",
    "innovation_variance": "variance",
    "R": "R",
    "assumed_R": "assumed R",
    "HBH": "HBH'",
    "consistency_ratio": "consistency ratio",
}
EXTRAPOLATION = {
    "uncorrelated_variance": "uncorrelated variance",
    "correlated_variance": "correlated variance",
    "length": "length",
    "model_error_variance": "model error (Daley)",
}
SPLIT = {
    f"split_{part.replace(' ', '_')}": part
    for part in (
        "bias",
        "observation error",
        "predictability error",
        "model error",
        "background error",
        "length",
    )
}


def meaning(diagnosis: Estimates) -> list[str]:
    groups = diagnosis.groups
    statements = []
    if groups["R"].notna().any():
        statements.append(
            "R is the effective error R*_f under this system's own operator and gain: instrument "
            "error, representation error and the operator's state-dependent bias together. It "
            "equals the true one only if that gain is optimal."
        )
    if lacking := _named(groups, groups["analysed"] == 0):
        statements.append(
            f"For {lacking}, there is no analysis, so R, HBH' and HAH' cannot be had. "
            "The background alone gives the mean, the variance, which is HBH' + R, and "
            "covariances by distance."
        )
    if lacking := _named(groups, groups["assumed_HBH"].isna() | groups["assumed_R"].isna()):
        statements.append(
            f"For {lacking}, the errors that the system assumed are not all given. The "
            "consistency ratio and the model error's variance need them."
        )
    return statements + _not_identified(diagnosis)


def cautions(diagnosis: Estimates) -> list[str]:
    groups = diagnosis.groups
    statements = []

    def add(where: pd.Series, text: str) -> None:
        if where.any():
            statements.append(f"For {_named(groups, where)}, {text}")

    def outside(ratio: pd.Series, least: float, power: int) -> tuple[pd.Series, pd.Series]:
        """By this factor, and by more than two standard errors of a deviation or a variance."""
        factor = (
            np.exp(power * np.sqrt(2 / groups["count"])).clip(least).where(groups["count"] >= _FEW)
        )
        return ratio < 1 / factor, ratio > factor

    doubt = "The gain is then not optimal, so any diagnosed R and HBH' are doubtful."
    low, high = outside(groups["consistency_ratio"], 1.1, 1)
    add(low, f"the consistency ratio is low, so the system is overconfident. {doubt}")
    add(high, f"the consistency ratio is high, so the system overstates its errors. {doubt}")
    low, high = outside(groups["R"] / groups["assumed_R"], 1.5, 2)
    add((low | high) & groups["consistency_ratio"].isna(), f"R is far from that assumed. {doubt}")
    add(
        (groups["R"] < 0) | (groups["HBH"] < 0),
        "a diagnosed variance is negative, which no optimal gain gives.",
    )
    add(groups["count"] < _FEW, f"there are under {_FEW} observations, too few to rely on.")
    add(
        (groups["blocks"] != "runs of cycles") & (groups["count"] >= _FEW),
        "with under ten cycles, the intervals leave out changes from one day to the next. An error "
        "that the whole area shares passes for bias, so covariances by distance come out too low.",
    )
    add(
        groups["blocks"].isin(["runs of rows", "sets of sites"]) & (groups["count"] >= _FEW),
        "there are no positions, so the intervals are too narrow if neighbours share errors.",
    )
    unsettled = [
        name
        for name, binned in diagnosis.by_distance.items()
        if not binned["length"] > binned["distance"][0] or binned["uncorrelated_variance"] < 0
    ]
    add(groups.index.isin(unsettled), "the closest pairs are too far apart to extrapolate to zero.")
    for name, draws in diagnosis.posteriors.items():
        if not draws.attrs["converged"]:
            statements.append(
                f"For {name}, the split did not converge ({draws.attrs['diagnostics']})."
            )
    return statements


def tables(diagnosis: Estimates) -> dict[str, pd.DataFrame]:
    """The tables of a diagnosis as text, by their titles."""
    groups = diagnosis.groups
    scalars = {name: _scalars(binned) for name, binned in diagnosis.by_distance.items()}
    by_title = {
        "Desroziers": groups[["count"]].join(_with_bounds(groups, DESROZIERS)),
        "By distance": _with_bounds(pd.DataFrame.from_dict(scalars, "index"), EXTRAPOLATION),
        "The split": _with_bounds(groups.loc[list(diagnosis.posteriors)], SPLIT),
        "Matrices": pd.DataFrame.from_dict(
            {k: m.attrs for k, m in diagnosis.matrices.items() if m.attrs}, "index"
        )
        .map(lambda cell: cell if isinstance(cell, str) else f"{cell:.3g}")
        .rename(columns=lambda name: name.replace("_", " ")),
    }
    return {title: table.rename_axis(None) for title, table in by_title.items() if table.size}


def paragraphs(diagnosis: Estimates) -> list[str]:
    """What goes under the tables."""
    notes = [f"Note. {note}" for note in diagnosis.dropped]
    more = len(notes) - _MOST_NOTES
    return [
        "Brackets hold 90% intervals.",
        *meaning(diagnosis),
        *(f"Caution. {caution}" for caution in cautions(diagnosis)),
        *notes[:_MOST_NOTES],
        *([f"There are {more} more notes, in --json."] if more > 0 else []),
    ]


def _not_identified(diagnosis: Estimates) -> list[str]:
    draws = [tree.children["posterior"].dataset for tree in diagnosis.posteriors.values()]
    statements = {
        "Innovations cannot tell the observations' bias from the model's.": True,
        "They cannot tell model error from an ensemble with too little spread. The split takes "
        "the spread as right, to within 20% in variance.": any("spread_scale" in d for d in draws),
        "Without members, predictability error and model error stay together, as background "
        "error.": any("spread_scale" not in d for d in draws),
        "Whatever is uncorrelated counts as observation error, and whatever is correlated as the "
        "model's, representation error included. Give a fit's R_f with --fit to set that "
        "apart.": not diagnosis.settings["fit"],
        "The observation error rests on the fit's R_f. If the system does not use the fit's "
        "corrected operator, its state-dependent bias counts as model error.": diagnosis.settings[
            "fit"
        ],
    }
    return [text for text, holds in statements.items() if holds and draws]


def _named(groups: pd.DataFrame, where: pd.Series) -> str:
    if where.all():
        return "every group" if len(groups) > 1 else "these observations"
    return listing(groups.index[where], 3) if where.any() else ""


def _scalars(binned: xr.Dataset) -> dict[str, float]:
    return {str(name): float(value) for name, value in binned.items() if not value.ndim}


def _with_bounds(table: pd.DataFrame, titles: dict[str, str]) -> pd.DataFrame:
    def cell(value: float, lower: float, upper: float) -> str:
        bounds = f" ({lower:.3g}, {upper:.3g})" if np.isfinite(lower) else ""
        return f"{value:.4g}{bounds}" if np.isfinite(value) else "-"

    shown = table[[]].copy()
    for name in (name for name in titles if name in table and table[name].notna().any()):
        values = table.reindex(columns=[name, f"{name}_lower", f"{name}_upper"]).to_numpy(float)
        shown[titles[name]] = [cell(*row) for row in values]
    return shown
