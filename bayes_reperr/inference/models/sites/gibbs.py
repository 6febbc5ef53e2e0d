"""A Gibbs sampler for the `sites` model, which draws the missing reports along with the rest.

The standardised innovation d at each site and date is

    d = bias / scale + r        whiten r = forcing x + independent N(0, 1)

where x holds what is used of the forecast. The sites' biases share a normal prior, whose mean is
linear in their covariates.

Sites with few reports come last and predict no other. Their gaps then integrate out exactly, which
keeps the chain quick, and their own reports are not used to fill the others' gaps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg, splu

from bayes_reperr.inference.models.protocol import Parameters
from bayes_reperr.inference.regression.blocks import Block
from bayes_reperr.inference.sampling.conditionals import Move, gibbs_pass
from bayes_reperr.inference.sparse import POSITIVE_DEFINITE, rows_over, whitening

_MOST_DENSE = 1500
"""With more sites, no matrix of sites by sites is formed."""
UNDERSMOOTHING = 3.0
"""The prior variance of the forecast's coefficients, as a multiple of what the evidence chooses.

The evidence suits the typical site, and so overshrinks the unusual ones, such as those at the edge
of the grid. Without this, 90% intervals for simulated bias slopes cover about 85%.
"""


class State(NamedTuple):
    imputed: np.ndarray
    """The innovations in the gaps of the well-observed sites, (gaps,)."""
    bias: np.ndarray
    prior_mean: np.ndarray
    """Of each site's bias."""
    prior_variance: float
    shift: np.ndarray | float = 0.0
    """Where a family hides the latent values, how far they lie from the innovations."""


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
        sites = len(sd)
        return cls(whitening(weights[:, :sites], sd), rows_over(weights[:, sites:], sd))


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """An archive as the chain sees it, with the sites in the order of the regressions."""

    innovations: np.ndarray
    """(dates, sites), with NaN in gaps."""
    forcing: np.ndarray
    """x, (dates, any)."""
    scale: np.ndarray
    """The standard deviation of each site's innovations."""
    covariates: np.ndarray
    """(sites, any), with a constant first."""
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
        completed = self.innovations + state.shift
        completed[self.gaps] = state.imputed
        completed -= state.bias / self.scale
        completed[~self.counted] = 0
        return completed

    def table(self, state: State) -> np.ndarray:
        """The series that the regressions are of and on."""
        return np.hstack([self.residuals(state), self.forcing])

    def sweep(
        self,
        state: State,
        block: Block,
        shared: Parameters,
        rng: np.random.Generator,
        move: Move | None = None,
    ) -> State:
        """Draw everything once. `move` draws any latent values that the reports hide."""
        block = block.on(self.table(state), self.counted)
        regression = Regression.draw(block, shared, self.columns, rng)
        state = self._draw_prior(self.draw_bias(state, block, regression, rng), rng)
        if move:
            white = self._whitened(state, regression)
            change = gibbs_pass(white, regression.whiten, self.counted, move)
            state = state._replace(shift=state.shift + change)
        return self._impute(state, regression, rng) if self.gaps.any() else state

    def draw_bias(
        self, state: State, block: Block, regression: Regression, rng: np.random.Generator
    ) -> State:
        """All sites at once, so that each makes up for the dates that its neighbours lack."""
        weight, counts = 1 / (block.mean_variance * len(self.forcing)), self.counted.sum(axis=0)
        A = regression.whiten @ diags_array(1 / self.scale)
        pull = weight * self._whitened_sum(state, regression) @ A
        pull += (state.prior_mean - state.bias) / state.prior_variance
        draw = _by_iteration if len(pull) > _MOST_DENSE else _by_cholesky
        change = draw(A, weight * counts, state.prior_variance, pull, rng)
        return state._replace(bias=state.bias + change)

    def _draw_prior(self, state: State, rng: np.random.Generator) -> State:
        """variance ~ InverseGamma(1, scale^2 / 10); each covariate's effect ~ N(0, 10 variance)."""
        X, (sites, effects) = self.covariates, self.covariates.shape
        factor = np.linalg.cholesky(X.T @ X + np.diag(np.arange(effects) > 0) / 10)
        explained = np.linalg.solve(factor, X.T @ state.bias)
        squares = max(state.bias @ state.bias - explained @ explained, 0)
        variance = (np.median(self.scale) ** 2 / 10 + squares / 2) / rng.gamma(1 + (sites - 1) / 2)
        effect = np.linalg.solve(factor.T, rng.normal(explained, np.sqrt(variance)))
        return state._replace(prior_mean=X @ effect, prior_variance=variance)

    def _impute(self, state: State, regression: Regression, rng: np.random.Generator) -> State:
        """Perturb the whitened residuals, and solve for each date's gaps by least squares."""
        W, dense = regression.whiten[self.dense_sites], self.dense_sites
        misfit = self._whitened(state, regression)[:, dense]
        pull, precision = (rng.standard_normal(misfit.shape) - misfit) @ W, (W.T @ W).tocsc()
        change = np.zeros_like(pull)
        if len(dense) > _MOST_DENSE:
            for date in np.flatnonzero(self.gaps.any(axis=1)):
                sites = np.flatnonzero(self.gaps[date])
                factor = splu(precision[:, sites][sites], **POSITIVE_DEFINITE)
                change[date, sites] = factor.solve(pull[date, sites])
        else:
            precision = precision.toarray()
            for dates, sites in self._batches:
                blocks, own = precision[sites[:, :, None], sites[:, None, :]], pull[dates, sites]
                change[dates, sites] = np.linalg.solve(blocks, own[..., None])[..., 0]
        return state._replace(imputed=state.imputed + change[self.gaps])

    def _whitened(self, state: State, regression: Regression) -> np.ndarray:
        white = self.residuals(state) @ regression.whiten.T - self.forcing @ regression.forcing.T
        return white * self.counted

    def _whitened_sum(self, state: State, regression: Regression) -> np.ndarray:
        """Over the dates. Those of a well-observed site all count, so they can be summed first."""
        (W, F), r, few = regression, self.residuals(state), np.flatnonzero(~self.dense_sites)
        total = W @ r.sum(axis=0) - F @ self.forcing.sum(axis=0)
        if len(few):
            total[few] = ((r @ W[few].T - self.forcing @ F[few].T) * self.counted[:, few]).sum(0)
        return total

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Dates with the same number of gaps, (dates, 1), and the sites of those gaps."""
        counts = self.gaps.sum(axis=1)
        groups = [np.flatnonzero(counts == n) for n in np.unique(counts[counts > 0])]
        return [(g[:, None], self.gaps[g].nonzero()[1].reshape(len(g), -1)) for g in groups]


def _by_cholesky(
    A: csr_array, weights: np.ndarray, variance: float, pull: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A draw from the normal law with precision A' weights A + I / variance, and this pull."""
    precision = A.T @ (weights[:, None] * A.toarray()) + np.eye(len(pull)) / variance
    factor = cholesky(precision, lower=True, check_finite=False)
    return cho_solve((factor, True), pull + factor @ rng.standard_normal(len(pull)))


def _by_iteration(
    A: csr_array, weights: np.ndarray, variance: float, pull: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The same by conjugate gradients, in coordinates in which the reports' precision is I."""
    noise, size = rng.standard_normal((2, len(pull))), len(pull)
    pull = pull + np.sqrt(weights) * noise[0] @ A + noise[1] / np.sqrt(variance)
    root = splu((diags_array(np.sqrt(weights)) @ A).tocsc(), "NATURAL", diag_pivot_thresh=0)
    precision = LinearOperator(
        (size, size), lambda z: z + root.solve(root.solve(z), "T") / variance
    )
    solution, unfinished = cg(precision, root.solve(pull, "T"), rtol=1e-6)
    if unfinished:
        raise np.linalg.LinAlgError("The draw of the sites' biases did not converge.")
    return root.solve(solution)
