"""Binned covariances at Bannister's size: 1.8 million radial winds, with 93 members.

python -m analyses.benchmarks.pairs_benchmark

Each case is a process of its own. Its time includes the imports, and its peak memory the ensemble.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_reperr import diagnose
from bayes_reperr.innovations import Innovations, pairs

OBSERVATIONS, MEMBERS, SUBSET = 1_800_000, 93, 4000


def timed(cycles: int) -> None:
    from bayes_reperr.systems import Radar

    rows, members = Radar().simulate(24, OBSERVATIONS // 24, MEMBERS)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "members.npy", members)
        columns = rows.drop(columns="units").assign(cycle=rows["cycle"] * cycles // 24)
        np.savez(Path(folder) / "rows.npz", **columns)
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", __spec__.name, folder],
            check=True,
            capture_output=True,
            text=True,
        )
        print(f"{cycles} cycles: {time.perf_counter() - start:.1f} s, {done.stdout}", end="")


def against_exact() -> None:
    from bayes_reperr.systems import Radar

    rows, members = Radar(nyquist=1000, wind_bias=(0, 0), radial_bias=0).simulate(
        1, SUBSET, MEMBERS
    )
    angle, fields = (
        np.radians(rows["azimuth"]),
        [rows[["innovation"]].to_numpy(), Innovations.of(rows, members).anomalies],
    )
    cloud = pairs.Cloud(
        rows[["y", "x"]].to_numpy(),
        np.c_[np.cos(angle), np.sin(angle)],
        fields,
        np.zeros(SUBSET, int),
    )
    sums = (
        pairs.PairSums.unpacked(way(cloud, np.linspace(0, 150, 21), 1), 2)
        for way in (pairs.exact, pairs.gridded)
    )
    exact, gridded = (np.linalg.solve(s.normal[0], s.products[0]) for s in sums)
    errors = np.abs(gridded - exact).max(axis=(0, 1)) / exact.max(axis=(0, 1))
    print(f"The grid's largest error: innovations {errors[0]:.2%}, ensemble {errors[1]:.2%}")


if __name__ == "__main__":
    if sys.argv[1:]:
        folder = Path(sys.argv[1])
        given = Innovations.of(
            pd.DataFrame(dict(np.load(folder / "rows.npz"))), np.load(folder / "members.npy")
        )
        count = diagnose(given).by_distance["all"]["pairs"].sum().item()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{peak:.2f} GiB, {count:.2g} pairs")
    else:
        for cycles in (24, 1):
            timed(cycles)
        against_exact()
