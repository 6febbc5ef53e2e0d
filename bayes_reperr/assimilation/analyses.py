"""Analyse checked reports with a fit, date by date."""

from dataclasses import dataclass

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.archive.io.codes import without_codes
from bayes_reperr.archive.io.fields.field import Field
from bayes_reperr.archive.notes import Notes
from bayes_reperr.assimilation import backgrounds, from_fit
from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.observation.family import FamilyObservations
from bayes_reperr.inference.observation.gaussian import gaussian_observations
from bayes_reperr.inference.observation.mixture import MixtureObservations
from bayes_reperr.inference.observation.of_fit import from_stored
from bayes_reperr.inference.observation.prediction import usable_forecast
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.theory.linalg import square_root

_HELD = "This fit's error already holds the instrument's"
_SUSPECT, _ABSURD = 6, 20
"""Sizes of an innovation, in its expected standard deviations."""


@dataclass(frozen=True, eq=False)
class BackgroundError:
    """With neither a matrix nor members, it is the fit's P_f."""

    matrix: backgrounds.MatrixSource | None
    unit: float
    """The size of the background's unit, in the fit's."""
    members: list[Field]
    localisation: float | None


def instrument_errors(
    fit: Fit, stated: np.ndarray, default: float | None, notes: Notes
) -> np.ndarray:
    """For each date and site. With reports, R_f already holds it, whatever share of it that is."""
    estimate, usual = fit._estimate, fit.operators["instrument_sd"].values
    of_field = estimate.kind in ("field", "samples")
    if of_field and estimate.errors.gaussian and not fit.summary.sparse:
        return np.where(np.isnan(stated), usual if default is None else default, stated)
    if default is not None:
        raise InputError(f"{_HELD}. Leave out --instrument-sd.")
    other = np.isfinite(stated) & ~np.isclose(stated, usual, rtol=0.01, atol=0)
    notes.add(other.sum(), "instrument errors", f"not used. {_HELD}")
    return np.broadcast_to(usual, stated.shape)


def analyse(
    fit: Fit,
    dates: Dates,
    background: np.ndarray,
    observed: np.ndarray,
    noise: np.ndarray,
    error: BackgroundError,
    notes: Notes,
    *,
    true_state: bool,
) -> dict[str, np.ndarray]:
    """The variables of the result, each with the dates first."""
    estimate, family = fit._estimate, fit._estimate.errors.family
    observations = from_stored(estimate, fit.operators, fit.posterior)
    if true_state and (isinstance(observations, FamilyObservations) or fit.summary.sparse):
        raise InputError("--true-state needs a Gaussian fit to a fine field. Leave it out.")
    notes.add(
        isinstance(observations, MixtureObservations),
        "fits with regimes or a map",
        "used through their best linear operator",
    )
    state, lacking = usable_forecast(fit, background, dates, notes)
    if lacking.any() and estimate.kind != "columns":
        when = listing(dates.labels[lacking.any(axis=1)], 3)
        raise InputError(f"The background lacks values that the fit uses, at {when}. Fill them in.")
    notes.add((lacking & np.isfinite(observed)).sum(), "reports", "without a background")
    observed = _screened(fit, np.where(lacking, np.nan, observed), state, dates, notes)

    parts = []
    for rows, root in _roots(fit, error, dates, notes):
        root = backgrounds.localised(root, estimate.coarse, error.localisation)
        cases = from_fit.Cases(
            dates[rows], family.transform(state[rows]), root, observed[rows], noise[rows]
        )
        if isinstance(observations, FamilyObservations):
            parts.append(from_fit.sampled(fit, cases, observations, notes))
        else:
            parts.append(
                from_fit.linear(fit, cases)
                | (from_fit.on_true_attractor(fit, cases) if true_state else {})
            )
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if lacking.any():
        notes.add(lacking.sum(), "values of the analysis", "NaN, since the background has gaps")
        found = {name: np.where(lacking, np.nan, values) for name, values in found.items()}
    return found


def _roots(
    fit: Fit, error: BackgroundError, dates: Dates, notes: Notes
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Positions among the dates, each with a root of the background's covariance then."""
    family, every = fit._estimate.errors.family, np.arange(len(dates))
    if members := error.members:
        values = np.stack([one.at(fit._estimate.coarse) for one in members])
        values = family.transform(family.checked(values, "ensemble", notes))
        return list(backgrounds.ensemble_roots(values, members[0].dates, dates))
    if error.matrix is None:
        return [(every, square_root(fit.operators["Pf"].values))]
    if family.scale:
        raise InputError(
            f"This fit is of {family.scale}. Give --ensemble, and not --background-error."
        )
    return [(every, backgrounds.matrix_root(error.matrix, fit, error.unit, notes))]


def _screened(
    fit: Fit, observed: np.ndarray, state: np.ndarray, dates: Dates, notes: Notes
) -> np.ndarray:
    """Judged against their spread from climatology, which no sound background should exceed."""
    family, spread = fit._estimate.errors.family, fit.held_out["observed"].std().item()
    linear = gaussian_observations(fit.operators, fit._estimate)
    expected = linear.mean(family.transform(state), dates)
    far = np.abs(observed - family.restore(expected)) > _SUSPECT * spread
    observed = family.checked(without_codes(observed, far, notes), "reports", notes)

    H, Pf = linear.operator, fit.operators["Pf"].values
    sd = np.sqrt((H @ Pf * H).sum(axis=1) + linear.sd**2)
    sizes = np.abs(family.transform(observed) - expected) / sd
    wild = family.name in ("student", "gross")
    if np.isfinite(sizes).sum() > 4 * wild and np.nanmedian(sizes) > _ABSURD:
        raise InputError(
            "The reports differ from the background by about "
            f"{np.nanmedian(observed - family.restore(expected)):.4g} {fit.summary.units}. Give "
            "their units with --obs-units."
        )
    far = (sizes > _SUSPECT) & (not wild)
    where = listing(fit.operators["site"].values[far.any(axis=0)])
    why = f"over {_SUSPECT} deviations from the background, but used: {where}"
    notes.add(far.sum(), "reports", why)
    return observed
