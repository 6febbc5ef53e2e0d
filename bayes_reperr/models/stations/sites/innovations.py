"""The innovations that the `sites` model regresses, and what it regresses them on.

A site is regressed on its neighbours' innovations, which hold their slopes on the forecast as well
as their errors. So its prior expects it to share those slopes as it shares the errors. That suits
slopes that vary smoothly. Where they are each station's own, it would understate R_f, and a second
prior takes a first estimate of the neighbours' slopes out of their innovations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.series.gaps import (
    by_layer,
    from_neighbours,
    mean_of_present,
    variance_of_present,
)
from bayes_reperr.archive.space.points import Points
from bayes_reperr.inference.regression.blocks import Block, as_matrix, reduce_block
from bayes_reperr.inference.regression.ridge_path import first_slopes
from bayes_reperr.inference.terms import layered
from bayes_reperr.inference.terms.across import Pairs, shifted
from bayes_reperr.inference.terms.forecast import (
    AT_THE_SITES,
    affordable_counts,
    affordable_share,
    forecast_regressors,
    shared_slope,
)
from bayes_reperr.inference.terms.neighbours import Arrangement, inverse_distance_weights
from bayes_reperr.models.stations.sites.posterior import log_evidence


@dataclass(frozen=True, eq=False)
class Innovations:
    """Whatever runs over the sites is in the order of the regressions, but for the operators."""

    archive: Archive
    sites: Arrangement
    interpolation: csr_array
    slope: csr_array
    """The part of the bias's slope that is taken out of the innovations."""
    features: csr_array
    groups: dict[str, np.ndarray]
    pairs: Pairs | None
    scale: np.ndarray
    centre: np.ndarray | None = None
    """Of the coefficients' prior. It puts back whatever a site's own series added to `slope`."""

    @classmethod
    def of(
        cls, archive: Archive, interpolation: csr_array, kinship: layered.Kinship | None
    ) -> Self:
        anomalies = archive.forecast - archive.forecast.mean(axis=0)
        points = archive.fine.points
        plain = archive.truth - archive.forecast @ interpolation.T
        slope = shared_slope(interpolation, archive.coarse, anomalies, points, plain)
        sites = Arrangement.of(points, np.isfinite(plain).sum(axis=0))
        scale = by_layer(_typical_sd, plain - anomalies @ slope.T, points)[sites.order]
        regressors = _regressors(archive, anomalies, sites, kinship)
        return cls(archive, sites, interpolation, slope, *regressors, scale)

    def with_own_slopes(self) -> Self:
        """Under the second prior."""
        regressors = np.hstack(list(self.groups.values()))
        ranks = np.concatenate([np.arange(group.shape[1]) for group in self.groups.values()])
        features = (regressors - len(self.scale)).clip(-1)
        is_used = (features >= 0).any(axis=0)
        spectrum = self.archive.spectrum
        slopes = np.zeros(regressors.shape)
        slopes[:, is_used] = first_slopes(
            self.values / self.scale,
            self.forcing,
            features[:, is_used],
            1 / (1 + ranks[is_used]),
            1 / spectrum.of_products if spectrum else 1.0,
        )
        own = as_matrix(self.scale[:, None] * slopes, features, self.forcing.shape[1])
        slope = self.slope + own[np.argsort(self.sites.order)] @ self.features
        return replace(self, slope=slope, centre=-slopes)

    @cached_property
    def points(self) -> Points:
        return self.archive.fine.points[self.sites.order]

    @cached_property
    def forcing(self) -> np.ndarray:
        return np.asarray(self._anomalies @ self.features.T)

    @cached_property
    def baseline(self) -> np.ndarray:
        """What is taken from the observations, (dates, sites)."""
        baseline = self.archive.forecast @ self.interpolation.T + self._anomalies @ self.slope.T
        return np.asarray(baseline[:, self.sites.order])

    @cached_property
    def values(self) -> np.ndarray:
        return np.asarray(self.archive.truth[:, self.sites.order] - self.baseline)

    @cached_property
    def mean(self) -> np.ndarray:
        return by_layer(mean_of_present, self.values, self.points)

    @cached_property
    def filled(self) -> np.ndarray:
        """The values, with a first guess in each gap."""
        guess = self.mean + from_neighbours(self.values - self.mean, self.points)
        return np.where(np.isfinite(self.values), self.values, guess)

    def block(self, table: np.ndarray, counted: np.ndarray) -> Block:
        """The regressions, for a table of the standardised innovations and the forcing."""
        return reduce_block(
            "error",
            table,
            self.groups,
            self.sites.spacing,
            self.archive.spectrum,
            counted,
            inverse_distance_weights(self.points, self.sites.neighbours),
            self.centre,
        ).with_pairs(self.pairs)

    def log_evidence(self) -> float:
        """That of the observations under this prior, with any gaps held at their first guess."""
        table = np.hstack([(self.filled - self.mean) / self.scale, self.forcing])
        return log_evidence(self.block(table, np.isfinite(self.values)))

    @cached_property
    def _anomalies(self) -> np.ndarray:
        return np.asarray(self.archive.forecast - self.archive.forecast.mean(axis=0))


def _regressors(
    archive: Archive, anomalies: np.ndarray, sites: Arrangement, kinship: layered.Kinship | None
) -> tuple[csr_array, dict[str, np.ndarray], Pairs | None]:
    """The forecast's features, and each group's columns in the table of sites and features."""
    points = archive.fine.points[sites.order]
    count = len(archive.fine)
    coarse = archive.coarse
    counts = AT_THE_SITES if archive.kind == "columns" else affordable_counts(count)
    if kinship is None:
        features, terms = forecast_regressors(coarse, anomalies, points, counts)
    else:
        counts = counts | layered.other_counts(affordable_share(count))
        features, terms = kinship.regressors(coarse, anomalies, points, counts)
    groups = {"neighbours": sites.neighbours}
    groups |= {name: shifted(rows, count) for name, rows in terms.items()}
    if kinship is None:
        return features, groups, None
    if len(points.layers) > 1:
        others = kinship.other_reports(points, sites.well_observed)
        groups["other observations"] = others if others.size else np.full((count, 1), -1)
    observed = points.each("field")
    state = {layer.field for layer in coarse.layers}
    fields = np.r_[observed, layered.fields_of(features, coarse.points)]
    possible = {**dict.fromkeys(layered.OTHER_TERMS, state), "other observations": set(observed)}
    return features, groups, Pairs.of(points.each("variable"), fields, groups, possible)


def _typical_sd(innovations: np.ndarray) -> float:
    return float(np.sqrt(np.median(variance_of_present(innovations, prior_dates=5))))
