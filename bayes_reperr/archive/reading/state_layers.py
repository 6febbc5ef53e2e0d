"""Read the layers of a new fit's state, in the three ways in which models hold them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayes_reperr.archive.forecasts.user_operators import inputs_of
from bayes_reperr.archive.layer_fields import LayerField
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.reading.needs import Needs
from bayes_reperr.archive.reading.sources import OpenFields, as_static, with_derived
from bayes_reperr.archive.space.layers import Role
from bayes_reperr.archive.space.points import Points
from bayes_reperr.errors import InputError, listing


def only_layer(
    opened: OpenFields, variables: Mapping[str, str], *, streamed: bool
) -> tuple[list[LayerField], Inputs]:
    """The forecast of a fit that is not joint. With `streamed`, a large one stays on disk."""
    (name,) = variables.values()
    layer_fields = opened.forecast.layer_fields(name, "forecast", is_alone=True, streamed=streamed)
    return layer_fields, {"forecast": layer_fields[0].field.provenance}


def sampled_state(
    opened: OpenFields, variables: Mapping[str, str], needs: Needs, around: Points
) -> tuple[list[LayerField], Inputs]:
    """The state's layers, whose values stay in their files, since the grids may be of any size."""
    names = dict.fromkeys(variables.values())
    layer_fields = opened.all_levels(names, with_spread=needs.with_spread, around=around)
    inputs = _provenance(opened, layer_fields)
    held = opened.predictors.held if opened.predictors else {}
    for index, (layer, _) in enumerate(layer_fields):
        if layer.role == "predictor" and held[layer.variable].times < 2:
            layer_fields[index] = as_static(layer_fields[index])
    return layer_fields, inputs


def whole_state(
    opened: OpenFields,
    variables: Mapping[str, str],
    operators: Mapping[str, Callable],
    needs: Needs,
    options: ReadOptions,
    notes: Notes,
) -> tuple[list[LayerField], Inputs]:
    """The state's layers in memory, on the forecast's dates, with what the operators derive."""
    sources = list(variables.values())
    used = {name: operators[name] for name in sources if name in operators}
    if operators and not used:
        raise InputError(
            f"No operator ({listing(operators)}) is named for an observed variable "
            f"({listing(sources)}). Rename the function, or check --var."
        )
    if used and needs.with_spread:
        raise InputError("--variance spread is not supported with --operator. Leave one out.")
    held = list(opened.forecast.held)
    arguments = [key for name, function in used.items() for key in inputs_of(name, function, held)]
    names = dict.fromkeys([*(name for name in sources if name not in used), *arguments])
    layer_fields = opened.all_levels(names, with_spread=needs.with_spread, around=None)
    varying, static = _varying_and_static(layer_fields, notes)
    return [*with_derived(varying, used, options), *static], _provenance(opened, layer_fields)


def _varying_and_static(
    layer_fields: Sequence[LayerField], notes: Notes
) -> tuple[list[LayerField], list[LayerField]]:
    """A level that is empty or constant is left out, but a variable of the forecast never is."""
    varying = []
    static = []
    for layer_field in layer_fields:
        layer, field = layer_field
        if layer_field.varies:
            varying.append(layer_field)
        elif layer.role == "predictor" and np.isfinite(field.values).any():
            static.append(as_static(layer_field))
        else:
            notes.add(1, "layers", f"empty or constant, and left out: {layer.label}")
    kept = {layer.field for layer, _ in varying}
    needed = (layer.field for layer, _ in layer_fields if layer.role != "predictor")
    if lost := [name for name in needed if name not in kept]:
        raise InputError(f"The {lost[0]} is empty or constant. Check the variable.")
    return varying, static


def _provenance(opened: OpenFields, layer_fields: Sequence[LayerField]) -> Inputs:
    def of_role(role: Role) -> list[LayerField]:
        return [layer_field for layer_field in layer_fields if layer_field.layer.role == role]

    inputs: Inputs = {"forecast": opened.forecast.provenance(of_role("forecast"))}
    if opened.predictors:
        inputs["predictors"] = opened.predictors.provenance(of_role("predictor"))
    return inputs
