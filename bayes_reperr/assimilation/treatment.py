"""The ways in which a filter can treat representation error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_reperr.errors import InputError, listing
from bayes_reperr.inference.observation.sparse_covariance import covariance_among
from bayes_reperr.inference.results.fit import Fit
from bayes_reperr.theory.checked import checked, checked_covariance, checked_observations
from bayes_reperr.theory.linalg import square_root

KINDS = ("instrument", "inflated", "fitted", "corrected")


@dataclass(frozen=True, eq=False)
class Treatment:
    """y = operator x + offset + u + white error, where u is any unresolved part that persists."""

    operator: np.ndarray
    """(sites, M)."""
    error: np.ndarray
    """The covariance of the white error."""
    offset: np.ndarray | float = 0.0
    unresolved: np.ndarray | None = None
    """The climatological covariance of u."""
    correlation: float = 0.0
    """Of u from one step of the model to the next."""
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
            U = checked_covariance("unresolved", np.asarray(self.unresolved), len(H))
            vars(self).update(unresolved=U)
        if not -1 <= self.correlation <= 1:
            raise InputError(f"correlation must lie between -1 and 1, not {self.correlation}.")

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        sites: Sequence[str],
        kind: str = "corrected",
        *,
        inflation: float = 1.0,
    ) -> "Treatment":
        """One of four treatments. `inflation` multiplies its error covariance.

        `sites` names the columns of your observations, in order. The state runs over the fit's
        `coarse_cell`.

        - "instrument": plain interpolation, with R_i alone.
        - "inflated": plain interpolation with each site's mean bias, and the variance of the
          archive's innovations on the diagonal.
        - "fitted": the same operator and bias, with the full R_f.
        - "corrected": H G_p with its bias, and the full R_f.
        """
        if kind not in KINDS:
            raise InputError(f"There is no treatment '{kind}'. Choose from: {listing(KINDS)}.")
        if "scale" in fit.operators.attrs or "bias_cycle" in fit.operators:
            raise InputError(
                "A treatment is linear and constant in time, so it cannot hold a transform or "
                "cycles. Use assimilate, or fit without them."
            )
        if unknown := [site for site in sites if site not in fit.operators.indexes["site"]]:
            raise InputError(f"These sites are unknown to the fit: {listing(unknown)}.")
        fit.warn_if_failed()
        operators = fit.operators.sel(site=list(sites), site_=list(sites))
        names = "Hf", "HGp", "bias_offset", "forecast_mean", "Pf", "instrument_sd"
        Hf, HGp, bias, mean, Pf, sd = (operators[name].values for name in names)
        chosen = fit.operators.indexes["site"].get_indexer(list(sites))
        R = covariance_among(fit.operators, "R_predictive", chosen)
        Pbb = operators["Pbb"].values if "Pbb" in operators else (HGp - Hf) @ Pf @ (HGp - Hf).T
        H, error, offset = {
            "instrument": (Hf, np.diag(sd**2), 0.0),
            "inflated": (Hf, np.diag((R + Pbb).diagonal()), bias),
            "fitted": (Hf, R, bias),
            "corrected": (HGp, R, bias + (Hf - HGp) @ mean),
        }[kind]
        return cls(H, inflation * error, offset)

    def lag_one(
        self, instrument_error: np.ndarray, states: np.ndarray, observations: np.ndarray
    ) -> float:
        """The correlation from one row of an archive to the next, of the error beyond R_i.

        For `persisting`, the rows must be one step of the model apart. It is zero if the archive
        shows no such error.
        """
        y = checked_observations(observations, (len(states), len(self.error)))
        misses = y - self.offset - np.asarray(states) @ self.operator.T
        excess = (misses**2 - np.diagonal(instrument_error))[np.isfinite(misses)]
        if excess.mean() <= 3 * excess.std() / np.sqrt(len(excess)):
            return 0.0
        return float(np.clip(np.nanmean(misses[1:] * misses[:-1]) / excess.mean(), -1, 1))

    def persisting(
        self, instrument_error: np.ndarray, correlation: float, *, schmidt: bool = False
    ) -> "Treatment":
        """The same, but with all the error beyond the instrument's carried from cycle to cycle."""
        Ri = checked_covariance("instrument_error", np.asarray(instrument_error), len(self.error))
        root = square_root(self.error - Ri)  # Which drops any negative part.
        return replace(
            self, error=Ri, unresolved=root @ root.T, correlation=correlation, schmidt=schmidt
        )
