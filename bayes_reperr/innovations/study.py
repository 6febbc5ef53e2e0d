"""Run every diagnostic that an innovation table allows."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing, require_non_negative
from bayes_reperr.innovations import desroziers
from bayes_reperr.innovations.blocks import blocks_of
from bayes_reperr.innovations.correlations import CORRELATIONS
from bayes_reperr.innovations.diagnosis import Diagnosis
from bayes_reperr.innovations.distances import Binned, Factor, bin_edges, binned
from bayes_reperr.innovations.extrapolation import extrapolated
from bayes_reperr.innovations.groups import grouped, with_layers
from bayes_reperr.innovations.matrices import matrices
from bayes_reperr.innovations.repair import Repair
from bayes_reperr.innovations.screening import BIASES, screened
from bayes_reperr.innovations.table import Innovations

_FEWEST_TO_PAIR = 50
_MOST_PAIRED = 16


class FittedError(NamedTuple):
    """A fit's R_f."""

    sites: pd.Index
    root: np.ndarray
    doubt: float
    """The relative standard deviation of its variances."""


@dataclass(frozen=True)
class DiagnosisPlan:
    """Each field is the argument of `diagnose` with the same name."""

    by: Sequence[str] | None
    only: str | None
    layers: Sequence[float] | None
    max_distance: float | None
    bins: int
    correlation: str
    bias: str
    outliers: float
    repair: str
    condition: float
    split: bool
    fit: bool
    seed: int

    def __post_init__(self) -> None:
        Repair(self.repair, self.condition)
        require_non_negative(outliers=self.outliers, max_distance=self.max_distance)
        for option, choices in {"correlation": CORRELATIONS, "bias": BIASES}.items():
            choice = getattr(self, option)
            if choice not in choices:
                raise InputError(
                    f"--{option} cannot be '{choice}'. Choose from: {listing(choices)}."
                )
        if self.bins not in range(4, 201):
            raise InputError(f"--bins must be a whole number from 4 to 200, not {self.bins}.")

    def __call__(self, innovations: Innovations, fitted: FittedError | None) -> Diagnosis:
        notes = Notes(innovations.notes)
        geometry = innovations.geometry
        every = grouped(with_layers(innovations.rows, self.layers, self.by), self.by, notes)
        groups = {k: rows for k, rows in every.items() if (self.only or "").lower() in k.lower()}
        if not groups:
            raise InputError(f"--only '{self.only}' is in no group's name: {listing(every)}.")
        table = {name: self._summary(rows, innovations) for name, rows in groups.items()}

        cycles = innovations.rows["cycle"]
        brief = cycles.dtype.kind == "M" and cycles.max() - cycles.min() < pd.Timedelta(days=1)
        why = "within one day, so the intervals leave out changes from day to day; see --window"
        notes.add(cycles.nunique() * (brief and cycles.nunique() >= 10), "cycles", why)

        large = [name for name in groups if len(groups[name]) >= _FEWEST_TO_PAIR and geometry]
        paired = sorted(large, key=lambda name: -len(groups[name]))[:_MOST_PAIRED]
        why = f"not paired by distance, past the largest {_MOST_PAIRED}; choose with --only"
        notes.add(len(large) - len(paired), "groups", why)
        by_distance = {}
        posteriors = {}
        for name in (name for name in groups if name in paired):
            covariances = self._by_distance(name, groups[name], innovations, fitted, notes)
            if not covariances:
                continue
            by_distance[name] = covariances[1]
            if self.split:
                from bayes_reperr.innovations.split import split, summarised  # JAX is slow to load.

                length = float(covariances[1]["length"])
                doubt = fitted.doubt if fitted else 1.0
                draws = split(covariances[0], self.correlation, length, doubt, self.seed)
                notes.add(
                    draws is None, "groups", f"{name} has too few blocks or bins for the split"
                )
                if draws is not None:
                    posteriors[name] = draws
                    table[name] = table[name] | summarised(draws)
        sparse = [name for name in paired if name not in by_distance]
        notes.add(len(sparse), "groups", f"too few close pairs to bin: {listing(sparse, 3)}")
        if self.split and not posteriors:
            raise InputError(
                f"--split needs a group of {_FEWEST_TO_PAIR} or more observations with positions, "
                "many of them close together and in the same cycle. There is none."
            )

        chosen = innovations.rows if self.only is None else pd.concat(groups.values())
        repair = Repair(self.repair, self.condition)
        between = dict(matrices(chosen, geometry, innovations.channel_counts, repair, notes))
        frame = pd.DataFrame.from_dict(table, "index").rename_axis("name")
        sources = list(innovations.sources)
        return Diagnosis(
            frame, by_distance, between, posteriors, sources, asdict(self), list(notes)
        )

    def _summary(self, rows: pd.DataFrame, innovations: Innovations) -> dict[str, object]:
        blocks = blocks_of(rows, innovations.geometry)
        return {
            "count": len(rows),
            **desroziers.statistics(rows, blocks),
            "analysed": int(rows["residual"].notna().all()),
            "cycles": rows["cycle"].nunique(),
            "blocks": blocks.kind,
            "units": max(rows["units"].unique()),
        }

    def _by_distance(
        self,
        name: str,
        rows: pd.DataFrame,
        innovations: Innovations,
        fitted: FittedError | None,
        notes: Notes,
    ) -> tuple[Binned, xr.Dataset] | None:
        geometry = innovations.geometry
        anomalies = innovations.anomalies
        assert geometry
        placed = rows[list(geometry.names)].notna().all(axis=1)
        notes.add((~placed).sum(), f"observations of {name}", "without a position, so not paired")
        rows, removed = screened(rows[placed], name, self.bias, self.outliers, notes)
        if len(rows) < _FEWEST_TO_PAIR:
            return None
        factors = {"fitted_R": _at_sites(fitted, rows, name)} if fitted else {}
        if anomalies is not None:
            lacking = np.isnan(anomalies.sum(axis=1))[rows.index].sum()
            notes.add(
                lacking, f"observations of {name}", "without members, so its ensemble is not used"
            )
            factors |= {} if lacking else {"ensemble": Factor(anomalies, rows.index.to_numpy())}
        edges = bin_edges(rows, geometry, self.max_distance, self.bins)
        covariances = binned(rows, geometry, factors, blocks_of(rows, geometry), edges, notes)
        if not covariances:
            return None
        dataset = covariances.to_dataset().assign(
            extrapolated(covariances, CORRELATIONS[self.correlation])
        )
        attrs = {
            "correlation": self.correlation,
            "removed": removed,
            "distance_units": geometry.units,
        }
        return covariances, dataset.assign_attrs(attrs)


def _at_sites(fitted: FittedError, rows: pd.DataFrame, name: str) -> Factor:
    index = fitted.sites.get_indexer(rows["site"])
    if (index < 0).any():
        unknown = listing(repr(site) for site in rows["site"][index < 0].unique())
        raise InputError(
            f"{name} has sites that are unknown to the fit: {unknown}. Remove them, or keep to the "
            "fit's variable with --only."
        )
    return Factor(fitted.root, index)
