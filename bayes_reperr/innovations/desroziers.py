"""The identities of Desroziers et al. (2005), for one group.

With d_ob = y - H x_b, d_oa = y - H x_a and d_ab = d_ob - d_oa:

    cov(d_ob, d_ob) = HBH' + R    cov(d_ab, d_ob) = HBH'
    cov(d_oa, d_ob) = R           cov(d_ab, d_oa) = HAH'

The first always holds. The other three need an optimal gain.
"""

import numpy as np
import pandas as pd

from bayes_reperr.innovations.blocks import Blocks, ratio, with_intervals


def statistics(rows: pd.DataFrame, blocks: Blocks) -> dict[str, float]:
    """Covariances are centred, with divisor n - 1. What the rows cannot give is NaN."""
    ob = rows["innovation"].to_numpy()
    oa = rows["residual"].to_numpy()
    count = blocks.replicated(np.ones(len(rows)))

    def mean(values: np.ndarray) -> np.ndarray:
        return ratio(blocks.replicated(values), count)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a = a - a.mean()
        b = b - b.mean()
        return ratio(count * (mean(a * b) - mean(a) * mean(b)), count - 1)

    variance = covariance(ob, ob)
    R, HBH = (mean(rows[name].to_numpy() ** 2) for name in ("error_sd", "background_sd"))
    estimates = {
        "mean_innovation": mean(ob),
        "innovation_variance": variance,
        "R": covariance(oa, ob),
        "HBH": covariance(ob - oa, ob),
        "HAH": covariance(ob - oa, oa),
        "consistency_ratio": np.sqrt(ratio(HBH + R, mean(ob**2))),
        "model_error": variance - HBH - R,
    }
    stated = {"assumed_R": R[0], "assumed_HBH": HBH[0]}
    return {name: float(value) for name, value in (with_intervals(estimates) | stated).items()}
