"""The values that the families of positive variables take."""

from collections.abc import Callable

import numpy as np

from bayes_reperr.archive.series.zeros import ROUNDING
from bayes_reperr.errors import InputError

Check = Callable[[np.ndarray, str, np.ndarray], None]
"""It takes values, whose they are, and some observations that show their usual size."""
_ANY_VALUE = "gaussian, student and gross take any value"


def require_positive(values: np.ndarray, role: str, _: object = None) -> None:
    if count := (values <= 0).sum():
        raise InputError(
            f"The lognormal family takes only positive values, but {count} in the {role} are "
            f"not (the least is {np.nanmin(values):.4g}). The censored family takes zeros; "
            f"{_ANY_VALUE}."
        )


def require_no_negatives(values: np.ndarray, role: str, usual: np.ndarray) -> None:
    if count := (values < -ROUNDING * mean_positive(usual)).sum():
        raise InputError(
            f"The censored family takes no negative values, but the {role} has {count} (the "
            f"least is {np.nanmin(values):.4g}). Blank them if they are codes; {_ANY_VALUE}."
        )


def mean_positive(observed: np.ndarray) -> float:
    if not (observed > 0).any():
        raise InputError(f"The censored family needs some positive values; {_ANY_VALUE}.")
    return float(observed[observed > 0].mean())
