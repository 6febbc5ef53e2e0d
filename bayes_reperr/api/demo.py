"""Fit a simulated archive whose answers are known."""

from bayes_reperr.api import folders
from bayes_reperr.api.fit import fit
from bayes_reperr.errors import require_non_negative
from bayes_reperr.input_files import InputFiles
from bayes_reperr.output import Location
from bayes_reperr.results.fit import Fit

_DATES = 1500
_LAG_ONE = 0.5


def demo(
    *, out: Location | None = None, seed: int = 0, overwrite: bool = False, progress: bool = True
) -> Fit:
    """Fit the `terrain` system. The operators hold each closed form too, as in `Rf_exact`."""
    destination = None if out is None else folders.result_folder(out, overwrite, InputFiles())
    require_non_negative(seed=seed)

    from bayes_reperr.systems import terrain
    from bayes_reperr.validation.exact import with_exact  # These load JAX.

    system = terrain()
    truth, forecast = system.simulate(_DATES, seed=seed, lag_one=_LAG_ONE)
    result = fit(forecast=forecast, truth=truth, sites=system.sites, seed=seed, progress=progress)
    result = with_exact(result, system)
    if destination:
        folders.write(result, destination)
    return result
