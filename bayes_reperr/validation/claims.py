"""What the paper says of R_f, held against plain least squares on simulated states."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_reperr.systems import GaussianSystem, example_a, example_b, example_c
from bayes_reperr.theory import TwoAttractors
from bayes_reperr.validation.checks import CLAIMS, CONTROLS, CORRECTIONS, Check, Sampled

_STATES = 50_000
_ROUNDING = 1e-6
"""Stands for the error where nothing is sampled."""


class _Simulated:
    """Anomalies of the forecast, and of the first site's observation."""

    def __init__(self, system: GaussianSystem, seed: int) -> None:
        truth, forecast = (field.values for field in system.simulate(_STATES, seed=seed))
        H, _, Ri = system.network
        y = np.random.default_rng([seed, 3]).normal(truth @ H[0], np.sqrt(Ri[0, 0]))
        self.forecast = forecast - forecast.mean(axis=0)
        self.observed = y - y.mean()
        self.operator = np.linalg.lstsq(self.forecast, self.observed)[0]

    @property
    def residual_variance(self) -> Sampled:
        return Sampled.from_independent((self.observed - self.forecast @ self.operator) ** 2)

    def innovation_error(self, operator: np.ndarray) -> Sampled:
        """What innovations give: var(y - H_f m_f) less H_f P_f H_f'."""
        return Sampled.from_independent(self.observed**2 - (self.forecast @ operator) ** 2)


def claims(seed: int) -> Iterator[Check]:
    invertible = _Simulated(example_c(16, fine=16, beta=1 / 6, instrument_variance=0.1), seed)
    yield invertible.residual_variance.agrees(CLAIMS, "C: R_f = R_i when S is invertible", 0.1)

    system, unsmoothed = (example_c(beta=b, instrument_variance=0.1) for b in (1 / 6, 0))
    simulated = _Simulated(system, seed)
    forms = system.closed_forms()
    Rf = forms.observation_error[0, 0]
    Rf_star = forms.effective_error[0, 0]
    without_D = unsmoothed.closed_forms().observation_error[0, 0]
    yield simulated.residual_variance.agrees(CLAIMS, "C: R_f does not depend on D", without_D)
    yield simulated.residual_variance.differs(CONTROLS, "C: R_f = R_i", 0.1)

    plain = simulated.innovation_error(system.network.forecast_operator[0])
    yield plain.agrees(CLAIMS, "C: innovations recover R*_f", Rf_star)
    yield plain.differs(CLAIMS, "C: innovations do not recover R_f", Rf)
    corrected = simulated.innovation_error(forms.corrected_operator[0])
    yield corrected.agrees(CLAIMS, "C: R*_f = R_f once H_f = H G_p", Rf)


def corrections(seed: int) -> Iterator[Check]:
    system = example_b()
    simulated = _Simulated(system, seed)
    slope = Sampled(
        simulated.operator[0],
        np.sqrt(simulated.residual_variance.value / (simulated.forecast**2).sum()),
    )
    yield slope.agrees(
        CORRECTIONS, "B: G_p is a regression", system.closed_forms().regression[0, 0]
    )
    yield slope.differs(CONTROLS, "B: G_p = pinv(S)", np.linalg.pinv(system.attractors.map)[0, 0])

    A = example_a()
    identity = np.ones(1)
    lively = replace(A, attractors=A.attractors._replace(map=2 * A.attractors.map))
    negative = lively.closed_forms().effective_error[0, 0]
    label = "A with S doubled: R*_f is negative"
    yield _Simulated(lively, seed).innovation_error(identity).agrees(CORRECTIONS, label, negative)

    rougher = TwoAttractors.from_covariances([[3.5, 0.5], [0.5, 3.5]], A.attractors.map)
    other = replace(
        A, attractors=rougher, network=A.network._replace(instrument_error=np.eye(1) / 2)
    )
    label = "A: R_i = 0.5 and a rougher truth give the same R*_f"
    same = A.closed_forms().effective_error
    yield _Simulated(other, seed).innovation_error(identity).agrees(CORRECTIONS, label, same[0, 0])

    square = example_c(256, beta=1 / 6)
    Z = square.attractors.truth_root
    S = square.attractors.map
    Pt = Z @ Z.T
    by_solve = np.abs(Pt - Pt @ S.T @ np.linalg.solve(S @ Pt @ S.T, S @ Pt)).max()
    by_roots = np.abs(square.closed_forms().representation_error).max()
    label = "C, M = N: R_f - R_i by {} (rounding only)"
    yield Sampled(by_roots, _ROUNDING).agrees(CORRECTIONS, label.format("square roots"), 0)
    yield Sampled(by_solve, _ROUNDING).differs(CORRECTIONS, label.format("a dense solve"), 0)
