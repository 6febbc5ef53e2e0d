"""The ways in which a filter can treat representation error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.assimilation.dapper_operator import DapperObservations
from bayes_reperr.errors import InputError, listing
from bayes_reperr.models.linear import dense
from bayes_reperr.results.fit import Fit
from bayes_reperr.results.linearised import constant_linearisation, covariance_of_terms
from bayes_reperr.theory.checked import checked, checked_covariance, checked_observations
from bayes_reperr.theory.linalg import square_root

KINDS = ("instrument", "inflated", "fitted", "corrected", "persistent")


@dataclass(frozen=True, eq=False)
class Treatment:
    """y = operator x + offset + u + white error, where u is any unresolved part that persists."""

    operator: np.ndarray
    """(sites, M)."""
    error: np.ndarray
    """The covariance of the white error."""
    offset: np.ndarray | float = 0.0
    unresolved: np.ndarray | None = None
    """The climatological covariance of u; or (parts, sites, sites), if it is a sum of several."""
    correlation: np.ndarray | float = 0.0
    """The correlation of u, or of each part, from one step of the model to the next."""
    schmidt: bool = False
    """Whether u is only allowed for, as in a Schmidt-Kalman filter, and never estimated."""

    def __post_init__(self) -> None:
        H = checked("operator", np.asarray(self.operator), (None, None))
        offset = np.full(len(H), self.offset) if np.ndim(self.offset) == 0 else self.offset
        vars(self).update(
            operator=H,
            error=checked_covariance("error", np.asarray(self.error), len(H)),
            offset=checked("offset", np.asarray(offset), (len(H),)),
        )
        if self.unresolved is not None:
            U = np.asarray(self.unresolved)
            parts = [
                checked_covariance("unresolved", part, len(H))
                for part in (U if U.ndim == 3 else [U])
            ]
            vars(self).update(unresolved=np.reshape(parts, (*U.shape[:-2], len(H), len(H))))
            if np.shape(self.correlation) not in ((), (len(parts),)):
                raise InputError(
                    f"Give one correlation, or one for each of the {len(parts)} parts."
                )
        if not (np.abs(self.correlation) <= 1).all():
            raise InputError(f"correlation must lie between -1 and 1, not {self.correlation}.")

    @property
    def carried(self) -> tuple[np.ndarray, np.ndarray]:
        """The loadings in u = loadings v, for independent v of unit variance, and v's lag-one
        correlations.
        """
        sites = len(self.error)
        parts = np.reshape([] if self.unresolved is None else self.unresolved, (-1, sites, sites))
        loadings = np.hstack([np.zeros((sites, 0)), *map(square_root, parts)])
        correlations = np.repeat(np.broadcast_to(self.correlation, len(parts)), sites)
        return loadings[:, loadings.any(axis=0)], correlations[loadings.any(axis=0)]

    @property
    def _whole_error(self) -> np.ndarray:
        loadings = self.carried[0]
        return np.asarray(self.error + loadings @ loadings.T)

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        sites: Sequence[str],
        kind: str = "corrected",
        *,
        inflation: float = 1.0,
        step: float = 1.0,
    ) -> "Treatment":
        """One of five treatments. `inflation` multiplies its error covariance.

        `sites` names the columns of your observations, in order. The state runs over the fit's
        `coarse_cell`. The offset is constant, so any cycles and drift of the bias count as error.

        - "instrument": plain interpolation, with R_i alone.
        - "inflated": plain interpolation with each site's mean bias, and the variance of the
          archive's innovations on the diagonal.
        - "fitted": the same operator and bias, with the full R_f.
        - "corrected": H G_p with its bias, and the full R_f.
        - "persistent": the same, with the errors' persistence. `step` is the length of one step of
          your model, in the archive's usual steps.
        """
        if kind not in KINDS:
            raise InputError(f"There is no treatment '{kind}'. Choose from: {listing(KINDS)}.")
        linearised = constant_linearisation(fit, sites)
        system = linearised.system
        Hf = dense(system.interpolation)
        HGp = dense(system.operator)
        in_time = covariance_of_terms(fit, sites)
        if kind == "persistent":
            if not 0 < step < np.inf:
                raise InputError(f"step must be a positive number, not {step}.")
            white, loadings, scales = fit.window([0], sites).process
            roots = [loadings[:, scales == scale] for scale in np.unique(scales)]
            parts = inflation * np.array([root @ root.T for root in roots])
            decays = np.exp(-step / np.unique(scales))
            return cls(HGp, inflation * (white + in_time), linearised.offset, parts, decays)
        variance = system.innovation_variance
        if "Pbb" in fit.operators:  # It holds the posterior's spread of the slopes too.
            of_slopes = fit.operators["Pbb"].values.diagonal()[fit._positions(sites)]
            slope = HGp - Hf
            variance = variance + of_slopes - (slope @ linearised.climate * slope).sum(axis=1)
        H, error, offset = {
            "instrument": (Hf, np.diag(linearised.instrument_sd**2), np.zeros(len(system))),
            "inflated": (Hf, np.diag(variance), system.mean_innovation),
            "fitted": (Hf, system.error + in_time, system.mean_innovation),
            "corrected": (HGp, system.error + in_time, linearised.offset),
        }[kind]
        return cls(H, inflation * error, offset)

    def for_dapper(self) -> DapperObservations:
        """The `Obs` of DAPPER's `HiddenMarkovModel`. Any persistent error counts as white there."""
        return DapperObservations(self.operator, self.offset, self._whole_error)

    def lag_one(
        self, instrument_error: np.ndarray, states: np.ndarray, observations: np.ndarray
    ) -> float:
        """The correlation from one row of an archive to the next, of the error beyond R_i.

        For `persisting`, the rows must be one step of the model apart. It is zero if the archive
        shows no such error.
        """
        y = checked_observations(observations, (len(states), len(self.error)))
        residuals = y - self.offset - np.asarray(states) @ self.operator.T
        excess = (residuals**2 - np.diagonal(instrument_error))[np.isfinite(residuals)]
        if excess.mean() <= 3 * excess.std() / np.sqrt(len(excess)):
            return 0.0
        return float(np.clip(np.nanmean(residuals[1:] * residuals[:-1]) / excess.mean(), -1, 1))

    def persisting(
        self, instrument_error: np.ndarray, correlation: float, *, schmidt: bool = False
    ) -> "Treatment":
        """This treatment, with all the error beyond the instrument's carried between cycles."""
        Ri = checked_covariance("instrument_error", np.asarray(instrument_error), len(self.error))
        root = square_root(self._whole_error - Ri)  # Which drops any negative part.
        return replace(
            self, error=Ri, unresolved=root @ root.T, correlation=correlation, schmidt=schmidt
        )
