"""The arrays of DAPPER's observation operator, for an environment that lacks this package."""

from pathlib import Path

import numpy as np

from bayes_reperr.models.linear import dense
from bayes_reperr.results.fit import Fit
from bayes_reperr.results.linearised import constant_linearisation


def write(fit: Fit, path: Path) -> list[str]:
    sites = np.asarray(fit.operators.indexes.get("site", []), dtype=str)
    system, offset, _, cells, *_ = constant_linearisation(fit, sites.tolist())
    with path.open("wb") as file:
        H = dense(system.operator)
        np.savez(
            file, H=H, offset=offset, R=system.error, sites=sites, cells=cells.points.positions
        )
    return [
        "The observations are H x + offset, with the noise R. The rows are the `sites`, and x runs "
        f"over the `cells`, in {fit.summary.units or 'the units of the fit'}.",
        "The errors' persistence, seasons and drift are lost.",
        "DAPPER 1.9.0 has been run on such a file.",
    ]
