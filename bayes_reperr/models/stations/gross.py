"""Screen an archive's observations for gross errors, before a Gaussian model is fitted to them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.series.cycles import candidates
from bayes_reperr.archive.series.gaps import robust_moments
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.archive.space.sites import Sites
from bayes_reperr.inference.evaluation.gross_errors import (
    LEAST_GROSS,
    NEIGHBOURS,
    PRIOR_DATES,
    gross_probability,
    is_shared,
    listed,
)
from bayes_reperr.inference.regression.first_look import FirstLook, Pairing

_SITES_AT_ONCE = 1000


class Screening(NamedTuple):
    probability: np.ndarray
    """Of each observation's being gross, (dates, sites)."""
    values: np.ndarray
    """The observations that were screened out, with NaN for all others."""


def screened(
    archive: Archive, sites: Sites, is_gaussian: np.ndarray, notes: Notes
) -> tuple[Archive, Screening | None]:
    """The archive without the gross errors at its Gaussian sites, and those if there are any.

    An amount that rests at zero, as rain does, is never screened: its extremes are far errors.
    """
    observed = archive.truth
    probability = np.where(np.isnan(observed), np.nan, 0.0)
    for members in archive.fine.points.by_layer.values():
        if is_gaussian[members].all() and not has_zeros(observed[:, members]):
            probability[:, members] = _of_layer(archive, members)
    is_gross = probability > 0.5
    if not is_gross.any():
        return archive, None
    labels = archive.dates.labels
    cases = [
        f"{sites.names[site]} at {labels[date]} ({observed[date, site]:.6g})"
        for date, site in np.argwhere(is_gross)
    ]
    listed(cases, notes)
    screening = Screening(probability, np.where(is_gross, observed, np.nan))
    return replace(archive, series=np.where(is_gross, np.nan, observed)), screening


def _of_layer(archive: Archive, sites: np.ndarray) -> np.ndarray:
    terms = candidates(archive.dates).terms(archive.dates)
    parts = np.array_split(sites, 1 + len(sites) // _SITES_AT_ONCE)
    errors = np.hstack([_standardised_errors(Pairing.of(archive, part), terms) for part in parts])
    probability = gross_probability(errors)
    date, site = np.nonzero(probability > 0)
    points = archive.fine.points[sites]
    neighbours = points[site].nearest(points, 1 + NEIGHBOURS)[1]
    of_neighbours = np.where(neighbours == site[:, None], 0, errors[date[:, None], neighbours])
    probability[date, site] *= ~is_shared(errors[date, site], of_neighbours)
    return probability


def _standardised_errors(pairing: Pairing, terms: np.ndarray) -> np.ndarray:
    """About regressions from which the far errors are left out, in robust deviations."""
    innovations = pairing.innovations
    errors = _standardised(innovations)
    for _ in range(3):
        is_far = np.abs(errors) > LEAST_GROSS - 2
        look = FirstLook(replace(pairing, innovations=np.where(is_far, np.nan, innovations)), terms)
        errors = _standardised(innovations - look.expected(np.ones(terms.shape[1], bool)))
        if np.array_equal(is_far, np.abs(errors) > LEAST_GROSS - 2):
            break
    return errors


def _standardised(errors: np.ndarray) -> np.ndarray:
    if np.isnan(errors).all():
        return errors
    centre, sd = robust_moments(errors)
    counts = np.isfinite(errors).sum(axis=0)
    variance = (counts * sd**2 + PRIOR_DATES * np.median(sd) ** 2) / (counts + PRIOR_DATES)
    return np.asarray((errors - centre) / np.sqrt(variance).clip(1e-150))
