"""Draw the latent values that a family's observations hide."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_reperr.inference.families.family import Family
from bayes_reperr.inference.sampling.latent_values import site_by_site

_SWEEPS = 20


class Hidden(NamedTuple):
    """Observations that may hide their latent values, (dates, sites). See `Family.observe`."""

    family: Family
    seen: np.ndarray
    doubt: np.ndarray

    def draw(
        self, sites: int | slice, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Latent values, with NaN in gaps."""
        seen = self.seen[:, sites]
        doubt = self.doubt[:, sites]
        gaps = np.isnan(seen)
        seen = np.where(gaps, 0, seen)
        doubt = np.where(gaps, False, doubt)
        return np.where(gaps, np.nan, self.family[sites].latent(seen, doubt, mean, sd, rng))

    def given_each_other(self, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each date's latent values, under a zero-mean Gaussian, by Gibbs sweeps over sites."""
        sd = np.sqrt(covariance.diagonal())
        present = np.isfinite(self.seen)
        factor = np.linalg.cholesky(covariance + 1e-10 * np.diag(sd**2))
        whiten = csr_array(np.tril(np.linalg.inv(factor)))
        counted = np.ones_like(present)
        values = np.nan_to_num(self.draw(slice(None), 0 * sd * present, sd * counted, rng))

        def move(site: int, shift: np.ndarray, sd: np.ndarray) -> np.ndarray:
            mean = values[:, site] + shift
            drawn = self.draw(site, mean, sd, rng), rng.normal(mean, sd)
            change = np.where(present[:, site], *drawn) - values[:, site]
            values[:, site] += change
            return change

        white = values @ whiten.T
        for _ in range(_SWEEPS):
            white = site_by_site(white, whiten, counted, move)
        return np.where(present, values, np.nan)
