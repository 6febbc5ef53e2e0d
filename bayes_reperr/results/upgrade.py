"""Fill in, as a result folder is opened, what its writer did not yet store.

The files on disk never change, and an old fit predicts as it always did.
"""

import re
from typing import Any

from bayes_reperr.inference.evaluation.cautions import Code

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


def _code_of(caution: str) -> Code:
    matches = (code for code, opening in _OPENINGS.items() if re.match(opening, caution))
    return next(matches, "input")
