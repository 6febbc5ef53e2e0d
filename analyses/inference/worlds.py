"""Default fits in random worlds: the bias of R_f, and the cover of the intervals, by kind of world.

python -m analyses.inference.worlds [COUNT [FIRST_SEED]]
"""

import sys
from dataclasses import asdict

import jax
import numpy as np
import pandas as pd

from bayes_reperr.systems.worlds import World
from bayes_reperr.validation.worlds import Recovery

KINDS = {
    "all": "sites > 0",
    "up to 20 sites": "sites <= 20",
    "over 20 sites": "sites > 20",
    "up to 400 dates": "dates <= 400",
    "over 400 dates": "dates > 400",
    "independent errors": "correlation_length == 0",
    "short correlations": "0 < correlation_length < 1",
    "long correlations": "correlation_length >= 1",
    "unequal sites": "site_spread > 0",
    "equal sites": "site_spread == 0",
    "persistence": "lag_one > 0",
    "seasons": "seasonal_bias > 0 or seasonal_size > 0",
    "a daily bias": "daily_bias > 0",
    "drift": "drift > 0",
    "gaps": "missing > 0",
    "heavy tails": "degrees_of_freedom < 100",
    "gross errors": "gross > 0",
    "small slopes": "slope_sd < 0.08",
    "large slopes": "slope_sd >= 0.08",
}


def outcome(seed: int) -> dict[str, float]:
    """To save time, the shared parameters are drawn about their mode."""
    world = World.random(seed)
    recovery = Recovery.near_the_mode(world, seed)
    jax.clear_caches()  # Each world has shapes of its own.
    return asdict(world) | {name: np.mean(values) for name, values in recovery._asdict().items()}


def by_kind(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Each world counts once. The error is the largest standard error of the three covers."""
    rows = {}
    for kind, condition in KINDS.items():
        worlds = outcomes.query(condition)
        rows[kind] = {
            "worlds": len(worlds),
            **worlds[list(Recovery._fields)].mean(),
            "error": worlds[["Rf", "bias", "slopes"]].sem().max(),
        }
    return pd.DataFrame.from_dict(rows, "index")


def main(count: int = 200, first: int = 0) -> None:
    outcomes = pd.DataFrame(map(outcome, range(first, first + count)))
    print(by_kind(outcomes).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
