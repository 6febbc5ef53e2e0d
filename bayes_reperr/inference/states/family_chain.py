"""Sample the forecast state given observations, under a family other than the Gaussian.

The transformed state is x = background + root u, with u standard normal. Where the problem is
linear and Gaussian once the hidden values are known, u is drawn exactly. Otherwise it takes an
elliptical slice step (Murray et al. 2010) about that Gaussian. All dates and chains move at once.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_reperr.archive.dates import Dates
from bayes_reperr.inference.evaluation.scores import without_absent
from bayes_reperr.inference.families.family import normal_log_density
from bayes_reperr.inference.families.positive import Censored
from bayes_reperr.inference.predictive.family import Centre, FamilyPredictive
from bayes_reperr.inference.sampling.target import CHAINS
from bayes_reperr.theory.linalg import row_norms

_WARMUP = 100
_THINNING = 2
_SHRINKS = 6


@dataclass(frozen=True, eq=False)
class FamilyStates:
    observations: FamilyPredictive
    root: np.ndarray
    """A square root of the transformed state's background covariance, (M, any)."""
    sites: np.ndarray
    """The positions of the sites that are observed."""
    mean: np.ndarray
    """The mean of the transformed state, less any cycles."""

    @classmethod
    def climatological(
        cls, observations: FamilyPredictive, forecast: np.ndarray, dates: Dates, sites: np.ndarray
    ) -> "FamilyStates":
        """With the moments of these forecasts as the background.

        A censored cell is given the Gaussian whose positive part has its mean and its share.
        """
        state = observations.errors.family.transform(forecast) - observations.latent.seasons(dates)
        mean = state.mean(axis=0)
        sd = state.std(axis=0).clip(np.finfo(float).tiny)
        root = np.transpose(np.linalg.qr((state - mean) / sd, mode="r")) / np.sqrt(len(state) - 1)
        if isinstance(observations.errors.family, Censored):
            level = ndtri(((state > 0).sum(axis=0) + 0.5) / (len(state) + 1))
            wide = mean / (level * ndtr(level) + np.exp(normal_log_density(level)))
            dry = (state <= 0).any(axis=0)
            mean, sd = np.where(dry, [level * wide, wide], [mean, sd])
        return cls(observations, sd[:, None] * root, sites, mean)

    @property
    def floor(self) -> np.ndarray:
        """The least that the transformed state can be. It broadcasts to the cells."""
        censors = self.observations.errors.family.of_forecast.each(lambda family: family.censors)
        return np.where(censors, 0, -np.inf)

    def climatology(self, dates: Dates) -> np.ndarray:
        return np.tile(self.mean, (len(dates), 1)) + self.observations.latent.seasons(dates)

    def simulate(self, dates: Dates, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A forecast and its observations for each date."""
        errors = self.observations.errors
        state = (
            self.climatology(dates)
            + rng.normal(size=(len(dates), self.root.shape[1])) @ self.root.T
        )
        mean, sd, spread = self.centre(state, dates)[:3]
        latent = rng.multivariate_normal(0 * sd[0], self.covariance, len(dates), method="eigh")
        values = mean + errors.family.spoil(errors.from_latent(latent, sd, spread), rng)
        return errors.family.restore(state), errors.family.restore(values)

    def sample(
        self,
        observed: np.ndarray,
        dates: Dates,
        draws: int,
        rng: np.random.Generator,
        background: np.ndarray | None = None,
        bias: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Posterior draws of the state, (chains, draws, dates, M), in the forecast's own units.

        `bias` is added to the mean of the transformed observations.
        """
        prior = self.climatology(dates) if background is None else background
        chain = _Chain(self, observed, dates, prior, bias, rng)
        kept = []
        for step in range(-_WARMUP, draws * _THINNING):
            chain.step(adapt=step < 0)
            if step >= 0 and step % _THINNING == 0:
                kept.append(prior + chain.u @ self.root.T)
        return self.observations.errors.family.of_forecast.restore(np.stack(kept, axis=1))

    @property
    def covariance(self) -> np.ndarray:
        return self.observations.latent.among(self.sites)

    def centre(self, state: np.ndarray, dates: Dates) -> Centre:
        parts = self.observations.centre(state.clip(self.floor), dates)
        return Centre(*(np.broadcast_to(a, (len(a), parts.sd.size))[:, self.sites] for a in parts))


class _Chain:
    def __init__(
        self,
        states: FamilyStates,
        observed: np.ndarray,
        dates: Dates,
        prior: np.ndarray,
        bias: np.ndarray | float,
        rng: np.random.Generator,
    ) -> None:
        self._states = states
        errors = states.observations.errors
        self._errors = replace(errors, family=errors.family[states.sites])
        self._rng = rng
        self._prior = prior
        centre = states.centre(prior, dates)
        self._mean = centre.mean + bias
        self._sd = centre.sd
        self._cycle = states.observations.latent.seasons(dates)
        self._present = present = np.isfinite(observed)
        self._seen = np.where(present, self._errors.family.transform(observed), self._mean)
        self._values = np.tile(self._seen, (CHAINS, 1, 1))

        pairs = present[:, :, None] & present[:, None, :]
        self._precision = pairs * np.linalg.inv(without_absent(states.covariance, present))
        self._operator = states.observations.latent.operator[states.sites]
        active = ndtr((states.mean - states.floor) / row_norms(states.root).clip(1e-100))
        A = active * self._operator @ states.root
        self._linear = not self._errors.stretches and (active > 0.9999).all()
        self._whiten = np.linalg.cholesky(np.eye(A.shape[1]) + A.T @ self._precision @ A).mT
        self._root = np.linalg.inv(self._whiten)
        self._gain = self._root @ self._root.mT @ A.T @ self._precision
        self._centre = _times(self._gain, self._seen - self._mean)
        self.u = self._centre + self._noise()

    def step(self, *, adapt: bool) -> None:
        if self._errors.family.hides:
            self._draw_hidden()
        if self._linear:
            self.u = _times(self._gain, self._values - self._mean) + self._noise()
            return
        self._slice()
        if adapt:
            self._centre += (self.u.mean(axis=0) - self._centre) / 10

    def _noise(self) -> np.ndarray:
        return _times(self._root, self._rng.standard_normal((CHAINS, *self._root.shape[:2])))

    def _expected(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the spread of the transformed observations."""
        states = self._states
        variance = self._errors.variance
        state = (self._prior + u @ states.root.T).clip(states.floor)
        mean = self._mean + (state - self._prior.clip(states.floor)) @ self._operator.T
        if not variance:
            return mean, np.ones((1, 1))
        return mean, variance(np.concatenate(state - self._cycle))[:, states.sites].reshape(
            mean.shape
        )

    def _draw_hidden(self) -> None:
        mean, spread = self._expected(self.u)
        errors = self._errors
        sd = self._sd
        latent, seen = (
            errors.to_latent(v - mean, sd, spread)[0] for v in (self._values, self._seen)
        )
        doubt = np.broadcast_to(errors.family.doubt(self._seen, self._seen - mean), mean.shape)
        for site in range(mean.shape[2]):
            row = self._precision[:, site]
            site_latent = latent[..., site]
            precision = np.where(self._present[:, site], row[:, site], 1)
            conditional = site_latent - (row * latent).sum(axis=2) / precision, precision**-0.5
            site_latent[:] = errors.family[site].latent(
                seen[..., site], doubt[..., site], *conditional, self._rng
            )
        self._values = mean + errors.from_latent(latent, sd, spread)

    def _excess(self, u: np.ndarray) -> np.ndarray:
        """The log posterior less that of the Gaussian about which the ellipses are drawn."""
        mean, spread = self._expected(u)
        latent, log_slope = self._errors.to_latent(self._values - mean, self._sd, spread)
        observations = self._present * log_slope - latent * _times(self._precision, latent) / 2
        return (
            observations.sum(axis=2)
            + (_times(self._whiten, u - self._centre) ** 2 - u**2).sum(2) / 2
        )

    def _slice(self) -> None:
        here = self.u - self._centre
        other = self._noise()
        rng = self._rng
        level = self._excess(self.u) - rng.exponential(size=here.shape[:2])
        high = rng.uniform(0, 2 * np.pi, level.shape)
        low = high - 2 * np.pi
        waiting = np.ones(level.shape, dtype=bool)
        for share in rng.random((_SHRINKS, *level.shape)):
            angle = low + (high - low) * share
            u = self._centre + here * np.cos(angle)[..., None] + other * np.sin(angle)[..., None]
            taken = waiting & (self._excess(u) > level)
            self.u[taken] = u[taken]
            waiting = waiting & ~taken
            if not waiting.any():
                return
            low = np.where(angle < 0, angle, low)
            high = np.where(angle < 0, high, angle)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each date's matrix times its vectors."""
    return (matrices @ vectors[..., None])[..., 0]
