"""The arrays of DAPPER's observation operator, for an environment that lacks this package."""

from pathlib import Path

import numpy as np

from bayes_reperr.archive.dates import Dates
from bayes_reperr.models.linear import dense
from bayes_reperr.results.fit import Fit
from bayes_reperr.results.linearised import by_date, constant_linearisation, covariance_of_terms


def write(fit: Fit, path: Path) -> list[str]:
    sites = np.asarray(fit.operators.indexes.get("site", []), dtype=str)
    system, offset, _, cells, *_ = constant_linearisation(fit, sites.tolist())
    dates = Dates(fit.held_out["time"].values).with_further_year(fit._model.layout.step)
    shift, size, _ = by_date(fit, sites.tolist(), dates)
    with path.open("wb") as file:
        np.savez(
            file,
            H=dense(system.operator),
            offset=offset,
            R=system.error,
            sites=sites,
            cells=cells.points.positions,
            dates=dates.labels,
            offset_by_date=offset + shift,
            size_by_date=size,
            R_constant=system.error + covariance_of_terms(fit, sites.tolist()),
        )
    return [
        "The observations are H x + offset, with the noise R. The rows are the `sites`, and x runs "
        f"over the `cells`, in {fit.summary.units or 'the units of the fit'}.",
        "That offset is the archive's average. On each of the `dates`, which run a year past the "
        "archive, take `offset_by_date`, and multiply the noise by `size_by_date`. With the "
        "average offset on all dates, take `R_constant` for R.",
        "The errors' persistence is lost, and so are any seasons of the slopes.",
        "DAPPER 1.9.0 has been run on such a file.",
    ]
