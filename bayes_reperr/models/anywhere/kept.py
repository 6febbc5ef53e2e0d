"""The observations that a fit keeps, so that an update can tell what is late or corrected."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import Observations
from bayes_reperr.models.anywhere.network import as_dataset, as_frame

_MOST_GROWTH = 1.25
"""An archive that has grown by more is fitted afresh, which renews its knots, cycles and drift."""
_NAMES = ("site", "kind")


@dataclass(frozen=True, eq=False)
class KeptArchive:
    observations: Observations
    """With their forecasts, and with any that were screened out."""
    fitted: int
    """How many there were at the last whole fit."""

    def news(self, observations: Observations, notes: Notes) -> Observations:
        """Those that the archive lacks, or has with another value."""
        known = _identities(self.observations).get_indexer(_identities(observations))
        is_known = known >= 0
        is_same = is_known & np.isclose(
            observations["value"], self.observations["value"][known], rtol=1e-6, atol=0
        )
        is_late = ~is_known & ~self._is_later(observations)
        notes.add(is_same.sum(), "observations", "in the fit already, and so left as they were")
        notes.add(is_late.sum(), "observations", "late for their dates, and added")
        corrected = (is_known & ~is_same).sum()
        notes.add(corrected, "observations", "unlike the fit's own, and taken as corrected")
        return observations.where(~is_same)

    def can_add(self, news: Observations) -> bool:
        """Whether their sums can be added to the fit's, without a whole fit."""
        is_small = len(self.observations) + len(news) <= _MOST_GROWTH * self.fitted
        return is_small and bool(self._is_later(news).all())

    def with_news(self, news: Observations) -> Self:
        is_kept = ~_identities(self.observations).isin(_identities(news))
        whole = self.observations.where(is_kept).joined(news)
        return type(self)(whole.where(np.argsort(whole["day"], kind="stable")), self.fitted)

    def to_tree(self) -> xr.DataTree:
        """Names are stored as numbers, which are read far more quickly."""
        rows = self.observations.rows
        coded = {name: pd.factorize(rows[name]) for name in _NAMES}
        table = as_dataset(rows.assign(**{name: codes for name, (codes, _) in coded.items()}))
        labels = {name: np.asarray(names, object) for name, (_, names) in coded.items()}
        return xr.DataTree(table.assign_coords(labels).assign_attrs(fitted=self.fitted))

    @classmethod
    def from_tree(cls, stored: xr.DataTree, like: Observations) -> Self:
        rows = as_frame(stored.to_dataset())
        names = {name: stored.dataset[name].values.astype(object)[rows[name]] for name in _NAMES}
        return cls(like.holding(rows.assign(**names)), int(stored.attrs["fitted"]))

    def _is_later(self, observations: Observations) -> np.ndarray:
        return np.asarray(observations["day"] > self.observations["day"].max())


def _identities(observations: Observations) -> pd.Index:
    """A number for each observation, which its value does not change."""
    rows = observations.rows
    numbers = rows[["day", "variable", "level", *observations.geometry.names]].astype(float)
    keys = numbers.round(6).fillna(np.inf) + 0.0  # Which makes a negative zero positive.
    keys["repeat"] = keys.groupby(list(keys)).cumcount()
    return pd.Index(pd.util.hash_pandas_object(keys, index=False))
