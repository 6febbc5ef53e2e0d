"""Fill in, as a result folder is opened, what its writer did not yet store.

The files on disk never change, and an old fit predicts as it always did.
"""

import json
import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import eye_array

from bayes_reperr.archive.series.cycles import Drift
from bayes_reperr.inference import sparse
from bayes_reperr.inference.evaluation.cautions import Code
from bayes_reperr.theory.linalg import square_root

_TIME_OF_DAY = "clock.time_of_day"
_UNKNOWN_VARIANCE = {"inflation": 0.0, "usual_variance": 0.0}
_LATER_SETTINGS: dict[str, Any] = {
    "family": "gaussian",  # These four came with format 2,
    "variance": [],
    "regimes": None,
    "map": None,
    "time_tolerance": None,  # these two with format 4,
    "qc_pass": [],
    "pair": {},  # and these two with format 6.
    "instrument_sds": {},
}
_OPENINGS: dict[Code, str] = {
    "no_gain": "On held-out dates, the fit is no better",
    "heavy_tails": "The tails are so heavy",
    "cover": r"The \d+% intervals hold",
    "break": "The record has a break",
    "unfollowed_drift": "The archive drifts.*too narrow",
    "gibbs_mixing": "The Gibbs chain",
    "serial_correlation": "The dates are serially",
    "other_family": "--family auto would do better|The errors are not Gaussian"
    "|The errors have heavy tails|A few errors lie far|The size of the errors depends"
    r"|\d+% of the values are zero|The errors are skewed, and grow",
    "shape": "The errors are skewed|The bias is not linear",
    "minor": "The archive drifts|The fields persist|The instrument error given",
    "weakly_identified": "Some values are nearly exact|Some fine values are never"
    "|The archive supports",
    "no_instrument_error": "No instrument error was given|With no instrument error given",
}
"""How the cautions began that were stored without codes. The first match counts."""


def summary(content: dict[str, Any]) -> dict[str, Any]:
    """A parsed summary.json, with every setting and the codes of its cautions."""
    codes = content.get("caution_codes") or [_code_of(text) for text in content["cautions"]]
    stored = content["settings"]
    later = {name: value for name, value in _LATER_SETTINGS.items() if name not in stored}
    return content | {"settings": stored | later, "caution_codes": codes}


def model(tree: xr.DataTree) -> xr.DataTree:
    """The contents of model.nc, with every part that today's models read."""
    for name, upgraded in _MODEL_GROUPS.items():
        if name in tree.children:
            group = tree.children[name]
            group.dataset = upgraded(group.to_dataset(inherit=False))
    for group in tree.subtree:
        if "date_weight" in group.attrs:
            group.dataset = _block(group.to_dataset(inherit=False))
    return tree


def _errors(stored: xr.Dataset) -> xr.Dataset:
    """Format 2 kept the overlap of a variance's factors, and not a root of that."""
    if "overlap" not in stored:
        return stored
    root = square_root(stored["overlap"].values)
    identity = sparse.to_variables("operator", eye_array(len(root), format="csr"))
    return stored.assign(identity, root=(("site", "column"), root))


def _with_clock(stored: xr.Dataset) -> xr.Dataset:
    """A clock that was stored without a time of day has none."""
    return stored if _TIME_OF_DAY in stored else stored.assign({_TIME_OF_DAY: np.nan})


def _in_time(stored: xr.Dataset) -> xr.Dataset:
    """Before format 8 no drift was taken out, so the bias wandered over the whole archive."""
    if "wandering" in stored:
        return stored
    no_drift = {f"cycles.drift.{name}": value for name, value in Drift()._asdict().items()}
    later = no_drift | {f"cycles.{name}": value for name, value in _UNKNOWN_VARIANCE.items()}
    wandering = {"wandering": stored["tiles.0.memory.latest.time"]}
    return _with_clock(stored).assign(later | wandering)


def _means(stored: xr.Dataset) -> xr.Dataset:
    """Before format 8 the mean had no drift, and its cycles had no variance."""
    return stored.assign_attrs({"drift": list(Drift())} | _UNKNOWN_VARIANCE | stored.attrs)


def _block(stored: xr.Dataset) -> xr.Dataset:
    """Before format 8 a date had one weight for all the regressors and the residual."""
    weights = np.full(stored.sizes["column"], stored.attrs["date_weight"])
    return stored.assign(date_weight=("column", weights))


def _design(stored: xr.Dataset) -> xr.Dataset:
    """The first fits of format 7 gave no window a size, and let the length follow the forecast."""
    if "design" not in stored:
        return stored
    design = json.loads(stored["design"].values.tobytes())
    earliest = {"windows": [], "length_follows_forecast": True}
    design["effects"] = [earliest | effects for effects in design["effects"]]
    text = np.frombuffer(json.dumps(design).encode(), "u1")
    return stored.drop_vars("design").assign(design=("byte", text))


_MODEL_GROUPS = {
    "errors": _errors,
    "in_time": _in_time,
    "persistence": _with_clock,
    "means": _means,
    "model": _design,
}


def _code_of(caution: str) -> Code:
    matches = (code for code, opening in _OPENINGS.items() if re.match(opening, caution))
    return next(matches, "input")
