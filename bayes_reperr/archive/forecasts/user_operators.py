"""The user's own observation operators: JAX functions of the forecast's column at one place.

    def speed(u, v):
        return jnp.hypot(u, v)

A function is named for what it observes, and its parameters for the forecast's variables. One with
levels comes as a vector in ascending order of level, and a parameter `level` gets those levels.
"""

import inspect
import runpy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.quantity import Quantity
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, blaming, listing, source_of

OperatorSource: TypeAlias = str | PathLike[str] | Callable | Mapping[str, Callable]
"""A Python file of such functions, one function, or several by the names of what they observe."""


def load_operators(source: OperatorSource | None) -> dict[str, Callable]:
    if source is None or isinstance(source, Mapping):
        return dict(source or {})
    if callable(source):
        return {getattr(source, "__name__", "observed"): source}
    path = Path(source).expanduser()
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    import jax

    with blaming(str(path)), jax.enable_x64(True):
        defined = runpy.run_path(str(path), run_name="operators")
    operators = {
        name: value
        for name, value in defined.items()
        if callable(value)
        and getattr(value, "__module__", None) == "operators"  # A NumPy ufunc may have none.
        and not name.startswith("_")
    }
    if not operators:
        raise InputError(f"{path} defines no function. Name one for each observed variable.")
    return operators


def inputs_of(name: str, function: Callable, variables: Sequence[str]) -> list[str]:
    """Those of the forecast's `variables` that a function takes."""
    parameters = inspect.signature(function).parameters
    needed = (
        key for key, param in parameters.items() if param.default is param.empty and key != "level"
    )
    lacking = [key for key in needed if key not in variables]
    if lacking or not (taken := [key for key in parameters if key in variables]):
        raise InputError(
            f"The operator '{name}' takes {listing(lacking or parameters)}, which the forecast "
            f"lacks. Name its parameters for the forecast's variables: {listing(variables, 20)}."
        )
    return taken


def derived(name: str, function: Callable, layer_fields: Sequence[LayerField]) -> list[LayerField]:
    """A function at every cell and date of the forecast's fields, which share their dates.

    It gives a number, or one for each level.
    """
    import jax

    columns: dict[str, list[LayerField]] = {}
    for layer_field in (
        layer_field for layer_field in layer_fields if layer_field.layer.role == "forecast"
    ):
        columns.setdefault(layer_field.layer.variable, []).append(layer_field)
    columns = {key: columns[key] for key in inputs_of(name, function, list(columns))}
    tallest = max(columns.values(), key=len)
    field = tallest[0].field
    arguments = {}
    for key, column in columns.items():
        if not np.array_equal(column[0].field.grid.points.positions, field.grid.points.positions):
            raise InputError(
                f"The operator '{name}' takes {listing(columns)}, which are on different grids. "
                "Interpolate them to one."
            )
        by_level = [
            level.in_units(level.layer.native_units).field.values.ravel() for level in column
        ]
        arguments[key] = by_level[0] if column[0].layer.level is None else np.column_stack(by_level)

    levels = np.array([layer_field.layer.level for layer_field in tallest], dtype=float)
    fixed = {"level": levels} if "level" in inspect.signature(function).parameters else {}
    with blaming(source_of(function)), jax.enable_x64(True):
        values = np.array(
            jax.vmap(lambda inputs: function(**fixed | inputs))(arguments), dtype=float
        )
    if values.shape[1:] not in ((), levels.shape):
        raise InputError(
            f"The operator '{name}' gives an array of shape {values.shape[1:]}. It must give a "
            "number, or one for each level. Write a function for each channel."
        )
    values[np.isinf(values)] = np.nan
    layers = [layer_field.layer for layer_field in tallest] if values.ndim == 2 else [Layer(name)]
    return [
        LayerField(
            Layer(name, "derived", layer.level, layer.level_units),
            replace(
                field, series=output.reshape(len(field.dates), -1), units="", quantity=Quantity()
            ),
        )
        for layer, output in zip(layers, values.reshape(len(values), -1).T, strict=True)
    ]
