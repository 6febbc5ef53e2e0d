"""A Gibbs sampler for the `sites` model, which draws the missing reports along with the rest.

The standardised innovation d at each site and date is

    d = sum over terms of (coefficient z) + r        whiten r = forcing x + independent N(0, 1)

The first term z is a constant, and x holds what is used of the forecast. Each term's coefficients
share a normal prior, whose mean is linear in the site's covariates.

Sites with few reports come last and predict no other. Their gaps then integrate out exactly, which
keeps the chain quick, and their own reports are not used to fill the others' gaps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.sparse import csr_array, diags_array, eye_array

from bayes_reperr.inference.models.blocks import Block, gram_matrices
from bayes_reperr.inference.protocol import Parameters

UNDERSMOOTHING = 3.0
"""The prior variance of the forecast's coefficients, as a multiple of what the evidence chooses.

The evidence suits the typical site, and so overshrinks the unusual ones, such as those at the edge
of the grid. Without this, 90% intervals for simulated bias slopes cover about 85%.
"""


class State(NamedTuple):
    imputed: np.ndarray
    """The innovations in the gaps of the well-observed sites, (gaps,)."""
    coefficients: np.ndarray
    """(terms, sites)."""
    prior_mean: np.ndarray
    """(terms, sites)."""
    prior_variance: np.ndarray
    """(terms,)."""


class Regression(NamedTuple):
    whiten: csr_array
    forcing: csr_array

    @classmethod
    def draw(
        cls, block: Block, shared: Parameters, columns: int, rng: np.random.Generator
    ) -> "Regression":
        name, of_forecast = f"{block.name}_level", np.arange(len(block.group_names)) > 0
        wider = {**shared, name: shared[name] + np.log(UNDERSMOOTHING) * of_forecast}
        weights, sd = block.draw(wider, columns, rng)
        scale, sites = diags_array(1 / sd), len(sd)
        return cls(
            (scale @ (eye_array(sites) - weights[:, :sites])).tocsr(), scale @ weights[:, sites:]
        )


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """An archive as the chain sees it, with the sites in the order of the regressions."""

    innovations: np.ndarray
    """(dates, sites), with NaN in gaps."""
    forcing: np.ndarray
    """x, (dates, any)."""
    terms: np.ndarray
    """z, (terms, dates, sites)."""
    term_scale: np.ndarray
    """A size for each term's coefficients, for the prior of their spread."""
    covariates: np.ndarray
    """(sites, any), with a constant first."""
    neighbours: np.ndarray
    """The earlier sites that predict each, padded with -1."""
    dense_sites: np.ndarray
    """A mask of the well-observed sites."""

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.innovations) & self.dense_sites

    @cached_property
    def counted(self) -> np.ndarray:
        """The dates on which each site's own regression is evaluated."""
        return np.isfinite(self.innovations) | self.gaps

    @property
    def columns(self) -> int:
        return self.innovations.shape[1] + self.forcing.shape[1]

    def residuals(self, state: State) -> np.ndarray:
        """r, (dates, sites), with zero where it is not counted."""
        completed = self.innovations.copy()
        completed[self.gaps] = state.imputed
        return np.nan_to_num(completed - np.einsum("ats,as->ts", self.terms, state.coefficients))

    def table(self, state: State) -> np.ndarray:
        """The series that the regressions are of and on."""
        return np.hstack([self.residuals(state), self.forcing])

    def sweep(
        self, state: State, block: Block, shared: Parameters, rng: np.random.Generator
    ) -> State:
        block = block.on(self.table(state), self.counted)
        regression = Regression.draw(block, shared, self.columns, rng)
        state = self._draw_priors(self.draw_coefficients(state, block, regression, rng), rng)
        return self._impute(state, regression, rng)

    def draw_coefficients(
        self, state: State, block: Block, regression: Regression, rng: np.random.Generator
    ) -> State:
        """Each term in turn, for all sites at once."""
        W, sites = regression.whiten, len(self.neighbours)
        members = self._members.clip(0)
        local = W[np.repeat(range(sites), members.shape[1]), members.ravel()].reshape(members.shape)
        cells = (members[:, :, None] * sites + members[:, None, :]).ravel()
        for term, (z, gram) in enumerate(zip(self.terms, self._term_grams, strict=True)):
            # Serial correlation costs a mean more than it costs a slope.
            weight = block.date_weight if term else 1 / (block.mean_variance * len(z))
            products = weight * gram * local[:, :, None] * local[:, None, :]
            precision = np.bincount(cells, products.ravel(), sites**2).reshape(sites, sites)
            precision[np.diag_indices(sites)] += 1 / state.prior_variance[term]
            pull = (state.prior_mean - state.coefficients)[term] / state.prior_variance[term]
            pull += weight * (z * (self._whitened(state, regression) @ W)).sum(axis=0)
            factor = cholesky(precision, lower=True, check_finite=False)
            coefficients = state.coefficients.copy()
            coefficients[term] += cho_solve(
                (factor, True), pull + factor @ rng.standard_normal(sites)
            )
            state = state._replace(coefficients=coefficients)
        return state

    def _draw_priors(self, state: State, rng: np.random.Generator) -> State:
        """variance ~ InverseGamma(1, scale^2 / 10); each covariate's effect ~ N(0, 10 variance)."""
        X, (sites, effects) = self.covariates, self.covariates.shape
        factor = np.linalg.cholesky(X.T @ X + np.diag(np.arange(effects) > 0) / 10)
        explained = np.linalg.solve(factor, X.T @ state.coefficients.T)
        squares = (state.coefficients**2).sum(axis=1) - (explained**2).sum(axis=0)
        shape = 1 + (sites - 1) / 2
        variance = (self.term_scale**2 / 10 + squares.clip(0) / 2) / rng.gamma(
            shape, size=len(squares)
        )
        effect = np.linalg.solve(factor.T, rng.normal(explained, np.sqrt(variance)))
        return state._replace(prior_mean=(X @ effect).T, prior_variance=variance)

    def _impute(self, state: State, regression: Regression, rng: np.random.Generator) -> State:
        """Perturb the whitened residuals, and solve for each date's gaps by least squares."""
        W, dense = regression.whiten[self.dense_sites], self.dense_sites
        misfit = self._whitened(state, regression)[:, dense]
        pull, precision = (rng.standard_normal(misfit.shape) - misfit) @ W, (W.T @ W).toarray()
        change = np.zeros_like(pull)
        for dates, sites in self._batches:
            blocks = precision[sites[:, :, None], sites[:, None, :]]
            change[dates, sites] = np.linalg.solve(blocks, pull[dates, sites][..., None])[..., 0]
        return state._replace(imputed=state.imputed + change[self.gaps])

    def _whitened(self, state: State, regression: Regression) -> np.ndarray:
        white = self.residuals(state) @ regression.whiten.T - self.forcing @ regression.forcing.T
        return white * self.counted

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Dates with the same number of gaps, (dates, 1), and the sites of those gaps."""
        counts = self.gaps.sum(axis=1)
        groups = [np.flatnonzero(counts == n) for n in np.unique(counts[counts > 0])]
        return [(g[:, None], self.gaps[g].nonzero()[1].reshape(len(g), -1)) for g in groups]

    @cached_property
    def _members(self) -> np.ndarray:
        return np.column_stack([self.neighbours, range(len(self.neighbours))])

    @cached_property
    def _term_grams(self) -> list[np.ndarray]:
        return [gram_matrices(z, self._members, self.counted, centred=False) for z in self.terms]
