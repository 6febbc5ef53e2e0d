"""Write an example archive."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import xarray as xr

from bayes_reperr.errors import InputError, listing, require_non_negative
from bayes_reperr.output import Location, OutputFolder

if TYPE_CHECKING:
    from bayes_reperr.systems import GaussianSystem

_SYSTEMS = ("example-a", "example-b", "example-c", "terrain")
_MARKER = "exact.nc"
_FILES = (_MARKER, "truth.nc", "forecast.nc", "sites.csv", "obs.csv")


class Simulation(NamedTuple):
    truth: xr.DataArray
    forecast: xr.DataArray
    sites: pd.DataFrame
    obs: pd.DataFrame
    system: "GaussianSystem"


def simulate(
    system: str,
    *,
    out: Location | None = None,
    dates: int = 2000,
    lag_one: float = 0.0,
    truth_noise_sd: float = 0.0,
    map_noise_sd: float | None = None,
    coarse: int | None = None,
    fine: int | None = None,
    alpha: float | None = None,
    beta: float | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Simulation:
    """Draw an archive from "example-a", "example-b", "example-c" or "terrain".

    `out` gets truth.nc, forecast.nc, sites.csv, obs.csv, and the closed forms in exact.nc.
    `coarse`, `fine`, `alpha` and `beta` are those of `systems.example_c`.
    """
    name = system.lower().replace("_", "-")
    name = f"example-{name}" if len(name) == 1 else name
    if name not in _SYSTEMS:
        raise InputError(f"There is no system '{system}'. Choose from: {listing(_SYSTEMS)}.")
    shape = {"coarse": coarse, "fine": fine, "alpha": alpha, "beta": beta}
    shape = {option: value for option, value in shape.items() if value is not None}
    if shape and name != "example-c":
        raise InputError(f"Only example-c takes {listing(shape)}.")
    require_non_negative(
        **shape, truth_noise_sd=truth_noise_sd, map_noise_sd=map_noise_sd, seed=seed
    )
    destination = None
    if out is not None:
        destination = OutputFolder(out, _own_files, overwrite=overwrite, inputs=())

    from bayes_reperr import systems  # These load JAX.
    from bayes_reperr.validation.exact import exact_operators

    chosen = getattr(systems, name.replace("-", "_"))(**shape)
    chosen = chosen if map_noise_sd is None else chosen.with_map_noise(map_noise_sd)

    truth, forecast = chosen.simulate(dates, seed=seed, lag_one=lag_one)
    obs = chosen.reports(truth, seed=seed)
    if truth_noise_sd:  # The observations are of the truth without it.
        truth, _ = chosen.simulate(dates, seed=seed, lag_one=lag_one, truth_noise_sd=truth_noise_sd)
    if destination:
        with destination.writing() as folder:
            truth.to_netcdf(folder / "truth.nc")
            forecast.to_netcdf(folder / "forecast.nc")
            chosen.sites.to_csv(folder / "sites.csv", index=False)
            obs.to_csv(folder / "obs.csv", index=False)
            exact_operators(chosen, forecast.values.mean(axis=0).ravel()).to_netcdf(
                folder / _MARKER
            )
    return Simulation(truth, forecast, chosen.sites, obs, chosen)


def _own_files(folder: Path) -> tuple[str, ...]:
    try:
        with xr.open_dataset(folder / _MARKER, engine="netcdf4", decode_cf=False) as exact:
            return _FILES if {"Rf_star", "HGp", "G2"} <= exact.keys() else ()
    except OSError:
        return ()
