"""Find a variable that is an exact linear function of others, as a mean is of two extremes.

It tells nothing that they do not, and it would make R_f singular.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.layers import Layer

_EXACT = 0.06
"""What rounding may leave of nineteen values in twenty, as a share of the innovations' spread."""
_SHARED = 0.8
_MOST_VALUES = 5000
_VALUES_PER_TERM = 10


class Values(NamedTuple):
    """The observed values of one layer."""

    layer: Layer
    series: pd.Series
    """Indexed by a number for each date and place."""
    spread: float
    """The standard deviation of the innovations."""


class _Relation(NamedTuple):
    size: float
    """The sum of the absolute coefficients. Among a mean and its terms, the mean's is least."""
    position: int
    terms: dict[int, float]


def independent(layers: Sequence[Values], notes: Notes) -> list[int]:
    """The positions of the layers to keep. Only those at one level are held against each other."""
    kept = list(range(len(layers)))
    for level in dict.fromkeys(values.layer.level for values in layers):
        while len(group := [i for i in kept if layers[i].layer.level == level]) > 1:
            relations = list(filter(None, (_relation(layers, i, group) for i in group)))
            if not relations:
                break
            best = min(relations)
            kept.remove(best.position)
            name = layers[best.position].layer.label
            terms = " ".join(f"{x:+.2g} {layers[i].layer.label}" for i, x in best.terms.items())
            notes.caution(
                f"{name} is an exact function of other variables: but for rounding and a constant, "
                f"it is {terms.removeprefix('+')}. It is left out, since it adds nothing "
                "to them and would make R_f singular. Take the same combination of their results."
            )
    return kept


def _relation(layers: Sequence[Values], position: int, group: Sequence[int]) -> _Relation | None:
    """Regress a layer on the others of its group. None unless the fit is exact but for rounding."""
    target = layers[position].series
    target = target.iloc[:: 1 + len(target) // _MOST_VALUES]
    columns = {i: layers[i].series.reindex(target.index) for i in group if i != position}
    others = pd.DataFrame({i: x for i, x in columns.items() if x.count() >= _SHARED * len(x)})
    if others.empty or len(others := others.dropna()) < _VALUES_PER_TERM * (others.shape[1] + 1):
        return None
    sizes = np.array([layers[i].spread for i in others])
    X = np.c_[(others - others.mean()) / sizes, np.ones(len(others))]
    y = target[others.index].to_numpy() / layers[position].spread
    near = slice(None)
    for _ in range(2):  # The second fit is without the few rows that break the rule.
        weights = np.linalg.lstsq(X[near], y[near])[0]
        residuals = np.abs(y - X @ weights)
        misfit = np.quantile(residuals, 0.95)
        near = residuals <= misfit
    # Rain that is nearly always zero would follow any rule.
    if misfit > _EXACT or not y[near].std() > 10 * _EXACT:
        return None
    pairs = zip(others, weights, sizes, strict=False)
    terms = {int(i): w / size * layers[position].spread for i, w, size in pairs if abs(w) > 0.02}  # type: ignore[call-overload]
    return _Relation(float(np.abs(weights[:-1]).sum()), position, terms)
