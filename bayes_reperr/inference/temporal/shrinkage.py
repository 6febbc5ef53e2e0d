"""Ridge regressions whose groups of coefficients shrink away unless the data show them."""

import numpy as np

_ITERATIONS = 40
_LARGEST_VARIANCE = 4.0
"""The largest prior variance of a coefficient, where regressors and series are of order one."""


def shrunk(
    precision: np.ndarray, information: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means, (regressors, series), and the covariance of any one series' own.

    Each series has the log likelihood information' b - b' precision b / 2. Each group has a normal
    prior, whose variance v is at its mode, by the iteration of MacKay (1992). The prior of log v is
    proportional to v^-1/2, so that a group must earn its place.
    """
    same = groups[:, None] == groups
    variances = np.full(len(groups), _LARGEST_VARIANCE)
    for _ in range(_ITERATIONS):
        covariance = np.linalg.inv(precision + np.diag(1 / variances))
        means = covariance @ information
        informed = same @ (1 - covariance.diagonal() / variances)
        variances = same @ (means**2).mean(axis=1) / (informed + 1 / information.shape[1])
        variances = variances.clip(1e-10, _LARGEST_VARIANCE)
    return means, covariance


def by_rank(count: int) -> np.ndarray:
    """Groups for regressors in order of importance: the first, then 3, then 12 and so on."""
    return np.ceil(np.log2(np.arange(1, count + 1)) / 2)
