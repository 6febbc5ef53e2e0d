"""One variable's part of a dataset along the sites."""

import numpy as np
import xarray as xr

MOST_SHOWN = 4


def by_variable(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """The sites or observations of each. A fit of one layer has them all under an empty name."""
    if "variable" not in dataset.coords:
        return {"": dataset}
    (dim,) = dataset["variable"].dims
    variables = dataset["variable"].values
    return {name: dataset.isel({dim: variables == name}) for name in dict.fromkeys(variables)}


def shown_layers(dataset: xr.Dataset) -> dict[int, str]:
    """The layer with the most sites of each of the first few variables, and words for a title."""
    if "layer" not in dataset.coords:
        return {0: ""}
    shown = {}
    for name, sites in list(by_variable(dataset).items())[:MOST_SHOWN]:
        layer = int(np.bincount(sites["layer"].values).argmax())
        levels = (
            sites["level"].values[sites["layer"].values == layer] if name else np.full(1, np.nan)
        )
        shown[layer] = (
            f"({name} at {levels[0]:g})" if np.ptp(levels) == 0 else (f"({name})" if name else "")
        )
    return shown


def units_of(dataset: xr.Dataset, usual: str) -> str:
    """The units of some sites of one variable, or `usual` if the dataset states none."""
    return str(dataset["units"].values[0]) if "units" in dataset.coords else usual


def transform_of(operators: xr.Dataset, variable: str) -> str:
    """The transform of a variable's operators, if any. An empty name means the only variable."""
    parts = (part.partition(" for ") for part in str(operators.attrs.get("scale", "")).split("; "))
    return next(
        (scale for scale, _, name in parts if name == variable or "" in (name, variable)), ""
    )


def has_maps(operators: xr.Dataset) -> bool:
    """Whether the errors are known over the whole domain, and not at sites alone."""
    return "bias_map" in operators
