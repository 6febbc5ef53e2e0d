"""Intervals from a stream of draws."""

import numpy as np
import pytest

from bayes_reperr.inference.intervals import Accumulator


@pytest.mark.parametrize("size", [40_000, 60_000])
def test_a_further_draw_falls_in_an_interval_nine_times_in_ten(size):
    """From kept draws and from sums. The standard error is 0.0015."""
    *draws, further = np.random.default_rng(0).normal(1e6, 1, (41, size))
    total = Accumulator()
    for draw in draws:
        total.add(draw)
    _, lower, upper = total.interval()
    assert ((lower < further) & (further < upper)).mean() == pytest.approx(0.9, abs=0.006)
