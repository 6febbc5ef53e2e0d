"""Screen observations anywhere for gross errors, before a Gaussian model is fitted to them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from scipy.special import ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.observations import REGRESSOR, Observations
from bayes_reperr.archive.series.zeros import has_zeros
from bayes_reperr.inference.evaluation import gross_errors
from bayes_reperr.inference.evaluation.gross_errors import LEAST_GROSS, NEIGHBOURS, PRIOR_DATES
from bayes_reperr.inference.families.family import Family
from bayes_reperr.models.anywhere import time_terms
from bayes_reperr.models.anywhere.basis import of_names, times

_LEVEL_BANDS = 10
_OBSERVATIONS_A_TERM = 5
_ROUNDS = 3


def screened(
    observations: Observations,
    families: Sequence[Family],
    notes: Notes,
    errors: np.ndarray | None = None,
) -> np.ndarray:
    """Each observation's probability of being gross, and NaN for a variable that is not screened.

    The standardised `errors` of an earlier fit may take the place of a first look.
    """
    probability = np.full(len(observations), np.nan)
    for family, members in zip(families, observations.by_variable, strict=True):
        rows = observations.where(members)
        if len(rows) and family.name == Family.name and not has_zeros(rows["value"][:, None]):
            of_rows = _first_errors(rows) if errors is None else errors[members]
            probability[members] = _probability(rows, of_rows)
    gross = observations.where(probability > 0.5)
    if len(gross):
        cases = zip(gross["site"], Dates(gross["time"]).labels, gross["value"], strict=True)
        names = [f"{site or 'one'} at {time} ({value:.6g})" for site, time, value in cases]
        gross_errors.listed(names, notes)
    return probability


def _probability(rows: Observations, errors: np.ndarray) -> np.ndarray:
    probability = gross_errors.gross_probability(errors)
    far = np.flatnonzero(probability > 0)
    if not len(far):
        return probability
    places = rows.geometry.cartesian(rows.points.positions)
    apart = 2 * np.linalg.norm(np.ptp(places, axis=0)) + 1
    group = rows.rows.groupby(["window", _bands(rows)]).ngroup().to_numpy()
    marks = np.column_stack([places, apart * group])
    near = KDTree(marks).query(marks[far], 1 + NEIGHBOURS, distance_upper_bound=apart)[1]
    of_neighbours = np.where(near == far[:, None], 0, np.append(errors, 0)[near])
    probability[far] *= ~gross_errors.is_shared(errors[far], of_neighbours)
    return probability


def _first_errors(rows: Observations) -> np.ndarray:
    """About a ridge regression from which the far errors are left out, in robust deviations.

    A platform with enough observations has a slope and terms in time of its own.
    """
    in_time = time_terms.columns(rows, *time_terms.possible(rows.dates, ())).values()
    regressors = rows.rows[["forecast", *rows.named(REGRESSOR)]]
    regressors = ((regressors - regressors.mean()) / regressors.std()).fillna(0).to_numpy()
    terms = [values for terms in in_time for values in terms.values()]
    own = np.column_stack([np.ones(len(rows)), regressors[:, 0], *terms])
    shared = np.column_stack([own, regressors[:, 1:]])
    counts = rows.rows["site"].value_counts().drop("", errors="ignore")
    platforms = counts.index[counts >= _OBSERVATIONS_A_TERM * own.shape[1]]
    designs = csr_array(shared), times(of_names(rows["site"], list(platforms)), own)

    innovations = rows["value"] - rows["forecast"]
    innovations -= np.median(innovations)
    errors = _standardised(rows, innovations)
    for _ in range(_ROUNDS):
        is_near = np.abs(errors) < LEAST_GROSS - 2
        residuals = innovations
        for design in (design for design in designs if design.shape[1]):
            near = design[is_near]
            gram = near.T @ near + eye_array(design.shape[1])
            residuals = residuals - design @ spsolve(gram.tocsc(), residuals[is_near] @ near)
        errors = _standardised(rows, residuals)
        if np.array_equal(is_near, np.abs(errors) < LEAST_GROSS - 2):
            break
    return errors


def _standardised(rows: Observations, errors: np.ndarray) -> np.ndarray:
    """By each platform's median and robust deviation, which shrink toward those of its kind."""
    kind = [rows["kind"], _bands(rows)]
    platform = [*kind, rows["site"]]

    def median(values: pd.Series) -> pd.Series:
        own = values.groupby(platform)
        share = own.transform("size") / (own.transform("size") + PRIOR_DATES)
        usual = values.groupby(kind).transform("median")
        return usual + share * (own.transform("median") - usual)

    centred = pd.Series(errors) - median(pd.Series(errors))
    sd = median(centred.abs()) / ndtri(0.75)
    return np.asarray(centred / sd.where(sd > 0, np.inf))


def _bands(rows: Observations) -> np.ndarray:
    """Levels are alike within a band, whose number this gives."""
    return np.ceil(_LEVEL_BANDS * rows.rows["level"].rank(pct=True).fillna(0).to_numpy())
