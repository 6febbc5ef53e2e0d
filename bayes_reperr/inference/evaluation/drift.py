"""Do the late residuals look like the early ones?

The dates are cut into blocks long enough to be nearly independent. Each statistic is a linear trend
over the blocks, and is judged against the same blocks in shuffled order.
"""

import numpy as np

LEVEL = 0.05
_SHUFFLES = 4999
_DATES_PER_BLOCK = 8
"""The fewest effective dates in a block."""
_FEWEST_BLOCKS = 8
_MOST_BLOCKS = 20


def drift(residuals: np.ndarray, effective_dates: float) -> dict[str, float]:
    """P-values for standardised residuals, (dates, sites), adjusted for their number.

    There are none if the archive is too short to tell.
    """
    blocks = min(int(effective_dates / _DATES_PER_BLOCK), _MOST_BLOCKS)
    if blocks < _FEWEST_BLOCKS:
        return {}
    starts = np.arange(blocks) * len(residuals) // blocks
    counts, sums, squares = (
        np.add.reduceat(np.nan_to_num(values), starts)
        for values in (np.isfinite(residuals).astype(float), residuals, residuals**2)
    )
    observations = counts.sum(axis=1, keepdims=True).clip(1)
    common = sums.sum(axis=1, keepdims=True) / observations
    series = {
        "mean": common,
        "pattern of the bias": (sums - counts * common) / np.sqrt(counts.clip(1)),
        "size": np.log1p(squares.sum(axis=1, keepdims=True) / observations),
    }
    trend = np.linspace(-1, 1, blocks)
    orders = np.vstack([trend, np.random.default_rng(0).permuted([trend] * _SHUFFLES, axis=1)])
    p_values = {}
    for name, values in series.items():
        strength = (orders @ (values @ values.T) * orders).sum(axis=1)
        p_values[name] = min(1.0, len(series) * int((strength >= strength[0]).sum()) / len(orders))
    return p_values
