"""Observations as the forecast attractor sees them. Nothing here needs the truth or the map."""

from typing import NamedTuple

from bayes_reperr.theory.linalg import Array, namespace, pseudo_inverse, row_norms


class ObservationLaw(NamedTuple):
    """The Gaussian distribution of the forecast state, and of noise-free observations given it."""

    forecast_mean: Array
    """m_f, (M,)."""
    forecast_root: Array
    """A square root of P_f, (M, any)."""
    observation_mean: Array
    """H m_t, (p,)."""
    corrected_operator: Array
    """H G_p, (p, M)."""
    representation_error: Array
    """H P_c H', (p, p)."""


class ForecastTerms(NamedTuple):
    """The fields of `ClosedForms` that follow from an `ObservationLaw`."""

    forecast_covariance: Array
    observation_error: Array
    effective_error: Array
    expected_innovation: Array
    bias_slope: Array
    forecast_bias_covariance: Array
    bias_covariance: Array
    forecast_gain: Array


def forecast_terms(
    law: ObservationLaw, forecast_operator: Array, instrument_error: Array, scale: Array = 0.0
) -> ForecastTerms:
    """The bias, the error covariances and G2 for a system that applies H_f (HN 31, 33, 42, 45).

    `scale` is the size that each observation would have without cancellation, where that is known.
    """
    xp = namespace(*law, forecast_operator, instrument_error)
    F = law.forecast_root
    Hf = forecast_operator
    slope = law.corrected_operator - Hf
    Pf = F @ F.T
    Rf = instrument_error + law.representation_error
    bias_root = slope @ F
    Pfb = F @ bias_root.T
    Pbb = bias_root @ bias_root.T
    PfHf = Pf @ Hf.T
    HfPfb = Hf @ Pfb
    effective = Rf + HfPfb + HfPfb.T + Pbb

    innovation = Hf @ PfHf + effective
    sd = xp.sqrt(xp.abs(xp.diagonal(innovation)))
    inverse = pseudo_inverse(innovation, xp.maximum(scale, sd) + xp.abs(Hf) @ row_norms(F))
    return ForecastTerms(
        forecast_covariance=Pf,
        observation_error=Rf,
        effective_error=effective,
        expected_innovation=law.observation_mean - Hf @ law.forecast_mean,
        bias_slope=slope,
        forecast_bias_covariance=Pfb,
        bias_covariance=Pbb,
        forecast_gain=(PfHf + Pfb) @ inverse,
    )
