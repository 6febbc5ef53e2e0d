"""The terms of the `sites` model, where the state has several layers.

A site takes the usual terms from its home, which is the layer that interpolation weighs most. From
the others it takes the nearest cells, and each variable's leading patterns over all its levels.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, vstack

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import by_layer
from bayes_reperr.archive.space.grid import Cells
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.terms import across, forecast

_LEADING = 8
"""The patterns by which the affinity of a variable is judged."""
OTHER_TERMS = {"other cells": (8, 24), "other patterns": (16, 64)}
"""Each with the fewest and the most regressors that a site takes from it."""
_OTHER_REPORTS = 12


class Kinship(NamedTuple):
    """Each observed layer's affinity to the others and to the state, the same in every fold."""

    home: np.ndarray
    reports: np.ndarray
    cells: np.ndarray
    patterns: np.ndarray

    @classmethod
    def of(cls, archive: Archive, interpolation: csr_array) -> "Kinship":
        sites = archive.fine.points
        cells = archive.coarse.points
        innovations = archive.truth - archive.forecast @ interpolation.T
        home = homes(interpolation, sites, cells)
        anomalies = archive.forecast - archive.forecast.mean(axis=0)
        sample = across.sample_of(sites)
        features, rows = _patterns(
            archive.coarse, anomalies[across.sampled_dates(len(anomalies))], _LEADING
        )
        candidates = [np.tile(of_field, (len(sample), 1)) for of_field in rows]
        kinship = cls(
            home,
            across.affinity(innovations, sites, innovations, sites),
            across.affinity(innovations, sites, anomalies, cells),
            across.affinity_to(
                innovations[:, sample], sites[sample], anomalies @ features.T, candidates
            ),
        )
        fields = [layer.field for layer in cells.layers]
        for layer, source in enumerate(home):
            kinship.reports[layer, layer] = kinship.cells[layer, source] = 0
            if fields.count(fields[source]) == 1:  # Its patterns are those of the home.
                kinship.patterns[layer, list(dict.fromkeys(fields)).index(fields[source])] = 0
        return kinship

    def other_reports(self, sites: Points, well_observed: np.ndarray) -> np.ndarray:
        """The well-observed sites come first, layer by layer, and only they predict others."""
        first = np.flatnonzero(well_observed)
        rest = np.flatnonzero(~well_observed)
        parts = [
            (rows, across.across_layers(sites[rows], sites[first], kin, _OTHER_REPORTS))
            for rows, kin in ((first, np.tril(self.reports)), (rest, self.reports))
        ]
        return across.placed(parts, len(sites))

    def regressors(
        self, coarse: Cells, anomalies: np.ndarray, sites: Points, counts: Mapping[str, int]
    ) -> tuple[csr_array, dict[str, np.ndarray]]:
        """What `forecast.forecast_regressors` gives."""
        cells = coarse.points
        blocks = []
        start = 0
        usual = {name: count for name, count in counts.items() if name in forecast.TERMS}
        parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in usual}
        for layer, columns in cells.by_layer.items():
            features = csr_array((0, len(columns)))
            rows = np.flatnonzero(self.home[sites.layer] == layer)
            if len(rows):
                features, by_term = forecast.forecast_regressors(
                    coarse.parts[layer], anomalies[:, columns], sites[rows], usual
                )
                for name, chosen in by_term.items():
                    parts[name].append((rows, start + chosen))
            blocks.append(features)
            start += features.shape[0]
        groups = {name: across.placed(pieces, len(sites)) for name, pieces in parts.items()}

        nearest = across.across_layers(sites, cells, self.cells, counts["other cells"])
        count = counts["other patterns"]
        patterns, of_fields = _patterns(coarse, anomalies, count)
        leading = []
        for layer, rows in sites.by_layer.items():
            places = across.shared_out(self.patterns[layer], list(map(len, of_fields)), count)
            leading.append(
                (rows, np.array([[of_fields[field][rank] for field, rank in places.T]], int))
            )
        groups["other cells"] = across.shifted(nearest, start)
        groups["other patterns"] = across.shifted(
            across.placed(leading, len(sites)), start + len(cells)
        )
        others = vstack([eye_array(len(cells)), patterns], format="csr")
        sd = np.sqrt(((anomalies @ others.T) ** 2).mean(axis=0))
        sd[: len(cells)] = by_layer(
            lambda values: values.clip(1e-4 * values.max()), sd[: len(cells)], cells
        )
        features = vstack([block_diag(blocks), diags_array(1 / sd) @ others], format="csr")
        return features, {name: group for name, group in groups.items() if group.size}


def homes(interpolation: csr_array, points: Points, cells: Points) -> np.ndarray:
    """For each layer of the points, the layer of the cells that interpolation weighs most."""
    weights = (interpolation[rows].sum(axis=0) for rows in points.by_layer.values())
    assert cells.layer is not None
    return np.array([np.bincount(cells.layer, by_cell).argmax() for by_cell in weights])


def other_counts(share: float) -> dict[str, int]:
    """For this share of the way from the fewest to the most."""
    return {name: round(few + share * (most - few)) for name, (few, most) in OTHER_TERMS.items()}


def fields_of(features: csr_array, cells: Points) -> np.ndarray:
    """The field that each feature is of. One that is zero throughout may be of any."""
    first = features.indices[features.indptr[:-1].clip(max=features.nnz - 1)]
    return cells.each("field")[first]


def _patterns(
    coarse: Cells, anomalies: np.ndarray, count: int
) -> tuple[csr_array, list[np.ndarray]]:
    """Each field's leading patterns, with its levels scaled alike; and each field's rows."""
    cells = coarse.points
    fields = coarse.points.each("field")
    weights = 1 / by_layer(lambda values: values.std() or 1.0, anomalies, cells)
    blocks = []
    for field in dict.fromkeys(fields):
        select = diags_array(weights).tocsr()[np.flatnonzero(fields == field)]
        blocks.append(
            forecast.patterns(coarse, anomalies @ select.T, cells[:0], count).features @ select
        )
    ends = np.cumsum([block.shape[0] for block in blocks])
    return vstack(blocks, format="csr"), np.split(np.arange(ends[-1]), ends[:-1])
