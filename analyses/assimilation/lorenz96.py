"""The standard Lorenz-96 benchmark, with the settings and the scores that DAPPER lists.

python -m analyses.assimilation.lorenz96
"""

import numpy as np
import pandas as pd

from bayes_reperr.assimilation import Treatment, cycled_4dvar, ensemble_filter, kalman_filter
from bayes_reperr.systems import lorenz96, trajectory

STEP, LONG_STEP, PLAIN = lorenz96(), lorenz96(0.2), Treatment(np.eye(40), np.eye(40))


def scores(seed: int) -> dict[str, float]:
    """The time mean of the spatial RMS error, over 3600 steps after a first 400."""
    rng = np.random.default_rng(seed)
    start, *rest = trajectory(STEP, rng.normal(size=40), 4401)[400:]
    truth = np.array(rest)
    y, B, members = rng.normal(truth), np.cov(truth.T), rng.normal(start, 0.03, (24, 40))
    ensemble = {"inflation": 1.013, "rotate": True, "seed": seed, "check": False}
    analyses = {
        "climatology": np.tile(truth.mean(axis=0), (len(y), 1)),
        "3D-Var": kalman_filter(STEP, start, 0.02 * B, y, PLAIN, static=True).analysis,
        "square root": ensemble_filter(STEP, members, y, PLAIN, **ensemble).analysis,
        "4D-Var, 0.2 I": cycled_4dvar(LONG_STEP, start, 0.2 * np.eye(40), y[3::4], PLAIN).final,
        "4D-Var, 0.2 climate": cycled_4dvar(LONG_STEP, start, 0.2 * B, y[3::4], PLAIN).final,
    }

    def score(found: np.ndarray) -> float:
        every = len(truth) // len(found)
        return np.sqrt(((found - truth[every - 1 :: every]) ** 2).mean(axis=1))[
            400 // every :
        ].mean()

    return {name: score(found) for name, found in analyses.items()}


if __name__ == "__main__":
    table = pd.DataFrame(map(scores, range(10)))
    print(table.agg(["median", "mean", "sem", "max"]).round(3).to_string())
