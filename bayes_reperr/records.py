"""The JSON and NetCDF files in which results are kept."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_reperr.archive.io.files import readable

_LARGEST_IN_DOUBLE = 1_000_000


def strict_json(content: dict[str, Any], *, ensure_ascii: bool = True) -> str:
    """JSON with null for NaN and infinity, which other languages' parsers refuse."""
    strict = json.loads(json.dumps(content, default=str), parse_constant=lambda _: None)
    return json.dumps(strict, indent=2, ensure_ascii=ensure_ascii)


def read_tree(path: Path) -> xr.DataTree:
    with readable(str(path)), xr.open_datatree(path, engine="netcdf4") as tree:
        for node in tree.subtree:  # The tree's own `load` skips a variable named like a group.
            for variable in node.variables.values():
                variable.load()
        return tree


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Compressed NetCDF-4. The interval bounds of very large arrays are in single precision."""
    encoding = {}
    for name, array in dataset.items():
        rough = array.size > _LARGEST_IN_DOUBLE and str(name).endswith(("_lower", "_upper"))
        if array.dtype.kind == "f":
            encoding[name] = {"zlib": True, "complevel": 1, "dtype": "f4" if rough else array.dtype}
    dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
