"""Plain arrays from the NetCDF files of GSI and JEDI."""

import netCDF4
import numpy as np

from bayes_reperr.archive import memory

_LARGEST = 1e9
"""Both systems write missing values beyond this, and do not always declare them."""


def numbers(variable: netCDF4.Variable, largest: float = _LARGEST) -> np.ndarray:
    """The values as floats, with NaN for a missing one."""
    values: np.ndarray = np.ma.filled(np.ma.asarray(_values(variable), dtype=float), np.nan)
    return np.where(np.abs(values) < largest, values, np.nan)


def text(variable: netCDF4.Variable) -> np.ndarray:
    variable.set_auto_chartostring(False)
    values = _values(variable)
    if values.dtype == "S1":
        values = netCDF4.chartostring(np.ma.filled(values, b""), "latin-1")
    return np.strings.strip(np.asarray(values).astype(str))


def _values(variable: netCDF4.Variable) -> np.ndarray:
    claim = f"{variable.group().filepath()} claims {variable.size} values of {variable.name}. That"
    memory.require(3 * variable.size, claim, "Its header may be damaged.")
    return variable[:]  # type: ignore[no-any-return]
