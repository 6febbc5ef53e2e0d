"""Read some files, and form the sums of products of all their series: python floor.py FILE...

No fit in Python can take less. Dates are paired by their position, which costs the same.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr


def series(path: str) -> np.ndarray:
    if path.endswith(".csv"):
        return pd.read_csv(path).pivot(index="time", columns="site", values="value").to_numpy()
    return (values := xr.load_dataarray(path).values).reshape(len(values), -1)


parts = [series(path) for path in sys.argv[1:]]
table = np.nan_to_num(np.hstack([part[: min(map(len, parts))] for part in parts], dtype=float))
print(np.trace(table.T @ table))
