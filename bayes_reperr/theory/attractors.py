"""Two Gaussian attractors joined by a linear map, and what observations of one say of the other.

The truth x_t has N values, the forecast state x_f = S x_t + c + e has M, and there are p
observations y = H x_t + noise.
"""

from typing import NamedTuple

from bayes_reperr.theory.checked import checked, checked_covariance
from bayes_reperr.theory.linalg import Array, namespace, regress, row_norms, square_root
from bayes_reperr.theory.observations import ObservationLaw, forecast_terms


class TwoAttractors(NamedTuple):
    """The joint distribution of truth and forecast, with covariances held as square roots.

    Give the roots directly where you know them: a smooth P_t loses its small eigenvalues to
    rounding as soon as it is formed.
    """

    truth_mean: Array
    """m_t, (N,)."""
    truth_root: Array
    """Z with P_t = Z Z', (N, any)."""
    map: Array
    """S, (M, N)."""
    offset: Array
    """c, (M,)."""
    noise_root: Array
    """A square root of the map noise covariance Q, (M, M)."""

    @classmethod
    def from_covariances(
        cls,
        truth_covariance: Array,
        map: Array,
        *,
        truth_mean: Array = None,
        offset: Array = None,
        map_noise: Array = None,
    ) -> "TwoAttractors":
        """Build the attractors from P_t and S. The mean m_t, the offset c and Q default to zero."""
        S = checked("map", map, (None, None))
        M, N = S.shape
        return cls(
            checked("truth_mean", truth_mean, (N,)),
            square_root(checked_covariance("truth_covariance", truth_covariance, N)),
            S,
            checked("offset", offset, (M,)),
            square_root(checked_covariance("map_noise", map_noise, M)),
        )

    @property
    def forecast_mean(self) -> Array:
        """m_f = S m_t + c."""
        return self.map @ self.truth_mean + self.offset

    @property
    def forecast_root(self) -> Array:
        """[S Z, Q^1/2], a square root of P_f."""
        return namespace(*self).hstack([self.map @ self.truth_root, self.noise_root])


class Network(NamedTuple):
    """An observing network."""

    truth_operator: Array
    """H, (p, N)."""
    forecast_operator: Array
    """H_f, (p, M): what the assimilation system applies to the forecast state."""
    instrument_error: Array
    """R_i, (p, p)."""


class ClosedForms(NamedTuple):
    """Everything that follows from two attractors and a network."""

    truth_mean: Array
    """m_t."""
    forecast_mean: Array
    """m_f."""
    observation_mean: Array
    """H m_t."""
    forecast_covariance: Array
    """P_f = S P_t S' + Q (HN 41)."""
    cross_covariance: Array
    """P_ft = S P_t (HN 34)."""
    regression: Array
    """G_p = P_ft' P_f^+ (HN 52), which in general is not the pseudo-inverse of S."""
    conversion_root: Array
    """A square root of `conversion_covariance`."""
    corrected_operator: Array
    """H G_p (HN 58): the H_f that leaves no state-dependent bias."""
    representation_error: Array
    """H P_c H'."""
    observation_error: Array
    """R_f = R_i + H P_c H' (HN 17)."""
    effective_error: Array
    """R*_f = R_i + H P_t H' - H_f P_f H_f' (HN 44), which may be indefinite."""
    expected_innovation: Array
    """H m_t - H_f m_f (HN 38)."""
    bias_slope: Array
    """H G_p - H_f (HN 57)."""
    forecast_bias_covariance: Array
    """P_fb = P_f (H G_p - H_f)' (HN 42)."""
    bias_covariance: Array
    """P_bb = (H G_p - H_f) P_fb (HN 31)."""
    truth_gain: Array
    """G1 = P_ft H' (H P_t H' + R_i)^+ (HN 39)."""
    forecast_gain: Array
    """G2 (HN 33), which equals G1 but is computed from the forecast attractor's quantities."""

    @property
    def conversion_covariance(self) -> Array:
        """P_c = P_t - G_p P_ft, the covariance of x_t given x_f (HN 18)."""
        return self.conversion_root @ self.conversion_root.mT

    def conversion_mean(self, forecast: Array) -> Array:
        """m_t + G_p (x_f - m_f), the mean of x_t given x_f (HN 51)."""
        return self.truth_mean + _apply(self.regression, forecast - self.forecast_mean)

    def bias(self, forecast: Array) -> Array:
        """b(x_f) = H m_t - H_f m_f + (H G_p - H_f)(x_f - m_f) (HN 16, 57)."""
        return self.expected_innovation + _apply(self.bias_slope, forecast - self.forecast_mean)

    def analysis(self, observations: Array) -> Array:
        """m_f + G2 (y - H_f m_f - expected innovation) (HN 21), in which H_f m_f cancels."""
        return self.forecast_mean + _apply(self.forecast_gain, observations - self.observation_mean)


def converse_density(attractors: TwoAttractors) -> tuple[Array, Array]:
    """G_p and a square root of P_c: the truth's distribution given the forecast (HN 51, 18)."""
    xp = namespace(*attractors)
    _, Z, S, _, noise = attractors
    scale = xp.abs(S) @ row_norms(Z) + row_norms(noise)
    return regress(_widen(Z, noise.shape[1]), attractors.forecast_root, scale)


def closed_forms(attractors: TwoAttractors, network: Network) -> ClosedForms:
    """Evaluate the linear-Gaussian theory. Any covariance may be singular.

    Works under `jax.jit` and `jax.vmap`, in the precision of its arguments.
    """
    M, N = attractors.map.shape
    H = checked("truth_operator", network.truth_operator, (None, N))
    Hf = checked("forecast_operator", network.forecast_operator, (len(H), M))
    Ri = checked_covariance("instrument_error", network.instrument_error, len(H))
    xp = namespace(*attractors, H, Hf, Ri)

    Z = attractors.truth_root
    SZ = attractors.map @ Z
    HZ = H @ Z
    Gp, conversion_root = converse_density(attractors)
    distribution = observation_law(attractors, H)

    scale = xp.abs(H) @ row_norms(Z) + xp.sqrt(xp.diagonal(Ri))
    G1, _ = regress(_widen(SZ, len(H)), xp.hstack([HZ, square_root(Ri)]), scale)
    # HN 44 needs no regression, so it stays exact where an ill-conditioned G_p costs HN 45 digits.
    resolved = Hf @ attractors.forecast_root
    terms = forecast_terms(distribution, Hf, Ri, scale)._replace(
        effective_error=Ri + HZ @ HZ.T - resolved @ resolved.T
    )
    return ClosedForms(
        truth_mean=attractors.truth_mean,
        forecast_mean=distribution.forecast_mean,
        observation_mean=distribution.observation_mean,
        cross_covariance=SZ @ Z.T,
        regression=Gp,
        conversion_root=conversion_root,
        corrected_operator=distribution.corrected_operator,
        representation_error=distribution.representation_error,
        truth_gain=G1,
        **terms._asdict(),
    )


def observation_law(attractors: TwoAttractors, truth_operator: Array) -> ObservationLaw:
    """The distribution of x_f, and of H x_t given x_f."""
    Gp, conversion_root = converse_density(attractors)
    unresolved = truth_operator @ conversion_root
    return ObservationLaw(
        attractors.forecast_mean,
        attractors.forecast_root,
        truth_operator @ attractors.truth_mean,
        truth_operator @ Gp,
        unresolved @ unresolved.T,
    )


def _apply(matrix: Array, vector: Array) -> Array:
    return namespace(matrix, vector).einsum("...ij,...j->...i", matrix, vector)


def _widen(root: Array, columns: int) -> Array:
    return namespace(root).pad(root, ((0, 0), (0, columns)))
