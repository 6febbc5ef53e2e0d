"""Pair a fine field with the forecast, layer by layer."""

from collections.abc import Sequence
from dataclasses import replace

from bayes_reperr.archive.io.files import Source
from bayes_reperr.archive.layer_fields import LayerField, provenance
from bayes_reperr.archive.matching import pairing
from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.matching.stacking import Piece, stacked, with_static
from bayes_reperr.archive.matching.state import StateFields
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import Inputs, ReadOptions
from bayes_reperr.archive.reading.for_a_fit import read_with_truth
from bayes_reperr.archive.reading.needs import USUAL_NEEDS, Needs
from bayes_reperr.archive.reading.sources import ForecastSources
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.archive.training.layers import about_layer, to_be_fitted
from bayes_reperr.errors import InputError


def of_fields(
    truth: Source,
    sources: ForecastSources,
    notes: Notes,
    needs: Needs = USUAL_NEEDS,
    *,
    on_sphere: bool = False,
) -> tuple[Archive, Inputs]:
    """The paired fields, and a record of where each came from. Sites may need them `on_sphere`."""
    options = sources.options
    observed, forecast, inputs, is_joint = read_with_truth(
        truth, sources, needs, notes, on_sphere=on_sphere
    )
    if is_joint:
        archive = _joint(observed, StateFields.of(forecast), options, needs, notes)
        files = (inputs["truth"] or {})["sources"]
        inputs["truth"] = provenance(files, archive.fine.layers)
    else:
        fine = observed[0].field
        coarse = forecast.layer_fields[0].field
        options.check_variable([fine.quantity, coarse.quantity])
        archive = pairing.pair(fine, coarse, options.matching, notes, keep_gaps=needs.takes_gaps)
    archive = replace(archive, noise_sd=archive.noise_sd + options.truth_noise_sd)
    return archive, {"truth": inputs["truth"], **inputs}


def _joint(
    observed: Sequence[LayerField],
    forecast: StateFields,
    options: ReadOptions,
    needs: Needs,
    notes: Notes,
) -> Archive:
    forecast = forecast.in_units_of([layer for layer, _ in observed])
    state = forecast.stacked(observed[0].field.grid.points, pairing.REACH, notes)
    pieces = []
    for layer_field in observed:
        layer, fine = layer_field
        _check_levels(layer, forecast)
        with about_layer(layer, notes) as layer_notes:
            if not layer_field.varies:
                layer_notes.add(1, "layers", "empty or constant, and left out")
            elif coarse := forecast.field_at(layer, state.dates):
                archive = pairing.pair(
                    fine, coarse, options.matching, layer_notes, keep_gaps=needs.takes_gaps
                )
                pieces.append(Piece(replace(layer, units=archive.units), archive))
            else:
                why = "above or below all the forecast's levels, and left out"
                layer_notes.add(1, "layers", why)
    archive = stacked(to_be_fitted(pieces, options, notes), state, options.matching)
    return with_static(archive, forecast.covariates(archive.fine.points))


def _check_levels(layer: Layer, forecast: StateFields) -> None:
    first = forecast.column(layer)[0].layer
    if (layer.level is None) != (first.level is None):
        source = "forecast" if layer.level is None else "truth"
        raise InputError(
            f"Of {layer.variable}, only the {source} has several levels. Choose one with --level."
        )
