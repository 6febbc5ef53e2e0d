"""The error of R_f against the length of the archive, on example C with N = 64 and M = 16.

python -m analyses.inference.archive_length
"""

import numpy as np
import pandas as pd

from analyses.figures import BLUE, GREEN, GREY, RED, panels, save
from analyses.inference.quick import quick_operators
from bayes_reperr.models.spec import ModelSpec
from bayes_reperr.systems import example_c

SYSTEM = example_c(16, fine=64, beta=1 / 6).with_map_noise(0.05)
MODELS = {
    "spectral, gaussian": (ModelSpec("spectral", "gaussian"), BLUE),
    "spectral, bands": (ModelSpec("spectral", "bands"), GREEN),
    "grid": (ModelSpec("grid"), RED),
}
DATES, SEEDS = np.array([50, 200, 800, 3200]), range(8)


def error(spec: ModelSpec, dates: int) -> float:
    """The root mean square, over the seeds, of the relative error in Frobenius norm."""
    exact = SYSTEM.closed_forms().observation_error
    misses = [found["Rf"].values - exact for found in quick_operators(SYSTEM, spec, dates, SEEDS)]
    return np.linalg.norm(misses) / np.linalg.norm(exact) / np.sqrt(len(SEEDS))


if __name__ == "__main__":
    table = pd.DataFrame({k: [error(c, n) for n in DATES] for k, (c, _) in MODELS.items()}, DATES)
    print(table.round(4))
    figure, (ax,) = panels(1, 1)
    for name, (_, colour) in MODELS.items():
        ax.loglog(DATES, table[name], "o-", color=colour, label=name)
    ax.loglog(DATES, 2 / np.sqrt(DATES), ":", color=GREY, label="slope -1/2")
    ax.set(xlabel="dates", ylabel="relative error of $R_f$")
    figure.set_figwidth(6)
    figure.legend(frameon=False, loc="outside right")
    save(figure, "archive_length")
