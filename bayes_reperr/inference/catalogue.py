"""The built-in models, by name."""

from bayes_reperr.archive.pairing import Archive
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.estimate import Reducer
from bayes_reperr.inference.grid_model import GridModel, GridReducer
from bayes_reperr.inference.protocol import Model

STORED: dict[str, type[Model]] = {"grid": GridModel}
"""The class that reads each model back from a result folder."""


def reducer_for(model: str, archive: Archive) -> Reducer:
    if model == "grid":
        return GridReducer(archive.fine, archive.coarse)
    raise InputError(f"There is no model '{model}'. Choose from: {listing(STORED)}.")
