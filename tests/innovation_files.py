"""What the tests of the innovation readers share."""

import netCDF4
import numpy as np


def netcdf(path, variables, **attrs):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        for name, values in variables.items():
            values = np.asarray(values)
            for size in {f"n{size}": size for size in values.shape}.items():
                if size[0] not in file.dimensions:
                    file.createDimension(*size)
            kind = str if values.dtype.kind == "U" else values.dtype
            file.createVariable(name, kind, [f"n{size}" for size in values.shape])[:] = values
    return path


def said(found):
    """The notes of an innovation table, as one text."""
    return "\n".join(map(str, found.notes))
