"""What the layers of a joint fit must meet together."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from bayes_reperr.archive.by_variable import assignments
from bayes_reperr.archive.matching.pairing import FEWEST_DATES
from bayes_reperr.archive.matching.stacking import Piece, without_dependent
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.layers import Layer
from bayes_reperr.errors import InputError, TooFewDates, listing


@contextmanager
def about_layer(layer: Layer, notes: Notes) -> Iterator[Notes]:
    """Notes on one layer. A level with too few dates is left out, but a whole variable never is."""
    try:
        with notes.about(layer.label) as layer_notes:
            yield layer_notes
    except TooFewDates:
        if layer.level is None:
            raise
        with notes.about(layer.label) as layer_notes:
            layer_notes.add(1, "levels", f"left out, with fewer than {FEWEST_DATES} dates")


def to_be_fitted(pieces: Sequence[Piece], options: ReadOptions, notes: Notes) -> list[Piece]:
    """Drop pieces that follow from the others. Every variable that the user named must have one."""
    layers = [piece.layer for piece in pieces]
    lost = options.variables.keys() - {layer.variable for layer in layers}
    if not pieces or (lost and len(options.variables) > 1):
        raise InputError(
            f"No layer of {listing(lost or ['the observations'])} can be fitted. Each needs "
            f"{FEWEST_DATES} dates, within the forecast's levels."
        )
    check_options_by_variable(layers, options)
    return without_dependent(pieces, notes)


def check_options_by_variable(layers: Sequence[Layer], options: ReadOptions) -> None:
    """Check the options against the names and the units of what is to be fitted."""
    fitted = sorted({layer.variable for layer in layers})
    _check_names("--obs-units", assignments(options.obs_units or ""), fitted)
    _check_names("--instrument-sd", options.instrument_sds, fitted)
    units = dict.fromkeys(layer.units for layer in layers)
    if len(units) == 1:
        return
    problem = f"cannot serve variables in {listing(units)}"
    if options.instrument_sd:
        raise InputError(f"One --instrument-sd {problem}. Give it as VARIABLE=SD,VARIABLE=SD.")
    if options.truth_noise_sd:
        raise InputError(f"One --truth-noise-sd {problem}. Leave it out.")


def _check_names(option: str, names: Iterable[str], fitted: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in fitted]:
        raise InputError(f"{option} names {listing(unknown)}, but the fit is of {listing(fitted)}.")
