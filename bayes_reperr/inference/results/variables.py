"""One variable's part of a dataset along the sites."""

import numpy as np
import xarray as xr

_MOST_SHOWN = 4


def by_variable(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """The sites of each. A fit of one layer has them all under an empty name."""
    if "variable" not in dataset.coords:
        return {"": dataset}
    variables = dataset["variable"].values
    return {name: dataset.isel(site=variables == name) for name in dict.fromkeys(variables)}


def shown_layers(dataset: xr.Dataset) -> dict[int, str]:
    """The layer with the most sites of each of the first few variables, and words for a title."""
    if "layer" not in dataset.coords:
        return {0: ""}
    shown = {}
    for name, own in list(by_variable(dataset).items())[:_MOST_SHOWN]:
        layer = int(np.bincount(own["layer"].values).argmax())
        level = own["level"].values[own["layer"].values == layer][0]
        shown[layer] = f"({name} at {level:g})" if np.isfinite(level) else f"({name})"
    return shown


def units_of(dataset: xr.Dataset, usual: str) -> str:
    """Those of some sites of one variable."""
    return str(dataset["units"].values[0]) if "units" in dataset.coords else usual


def transform_of(operators: xr.Dataset, variable: str) -> str:
    """That which a variable's operators are under, if any. An empty name means the only one."""
    parts = (part.partition(" for ") for part in str(operators.attrs.get("scale", "")).split("; "))
    return next(
        (scale for scale, _, name in parts if name == variable or "" in (name, variable)), ""
    )
