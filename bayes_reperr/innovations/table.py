"""The innovation table, which every reader fills and every diagnostic reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.screening import folds_of

LABELS = ("variable", "type", "site", "region", "units", "level_units")
NUMBERS = (
    "innovation",
    "residual",
    "background_sd",
    "error_sd",
    "level",
    "channel",
    "azimuth",
    "tilt",
    "nyquist",
)
_AXES = ("lat", "lon"), ("y", "x"), ("x",)


@dataclass(frozen=True, eq=False, repr=False)
class Innovations:
    """One row for each observation that an assimilation system used. Build it with `of`."""

    rows: pd.DataFrame
    """Every column of `of`, with NaN or empty text where nothing is known."""
    anomalies: np.ndarray | None
    """(rows, members), whose product with its transpose is the ensemble's covariance."""
    geometry: Geometry | None
    notes: Notes = field(default_factory=Notes)
    """What the readers left out or reinterpreted."""
    sources: tuple[str, ...] = ()
    channel_counts: Mapping[str, int] = field(default_factory=dict)
    """By type, how many channels an instrument has, used or not, where its files say."""

    @classmethod
    def of(
        cls, rows: pd.DataFrame, members: np.ndarray | None = None, *, period: float | None = None
    ) -> "Innovations":
        """From numbers in memory, without the guesswork and the cost of reading a table.

        Args:
            rows: `innovation` (y - H x_b), and any of: `residual` (y - H x_a); `background_sd` and
                `error_sd`; `time` and `cycle`; `lat` and `lon`, or `x` and perhaps `y`; `level`,
                `channel`, `variable`, `type`, `site`, `region`, `units` and `level_units`. Radial
                winds add `azimuth` (degrees clockwise from north), `tilt` and `nyquist`.
            members: The background ensemble at the observations, (rows, members).
            period: The length of a periodic line.
        """
        known = {*LABELS, *NUMBERS, "time", "cycle", "lat", "lon", "y", "x"}
        if "innovation" not in rows or not set(rows) <= known:
            raise InputError(
                f"The rows need a column 'innovation', and may have {listing(sorted(known), 30)}. "
                f"They have: {listing(rows, 30)}."
            )
        names = next((names for names in _AXES if set(names) <= set(rows)), ())
        table = rows.reindex(columns=[*NUMBERS, *names]).astype(float).reset_index(drop=True)
        if table["innovation"].isna().any() or any(np.isinf(table[c]).any() for c in table):
            raise InputError("The rows hold an infinite value or a missing innovation.")
        for name in LABELS:
            text = rows[name].to_numpy() if name in rows else np.full(len(rows), "")
            table[name] = pd.Series(text, dtype=object).fillna("").astype(str).astype("category")
        time = rows.get("time", rows.get("cycle", pd.Series(np.zeros(len(rows)))))
        table["time"] = time.to_numpy()
        table["cycle"] = rows.get("cycle", time).to_numpy()
        if table["cycle"].isna().any():
            raise InputError("Some rows have no time or cycle. Fill them in.")

        anomalies = None if members is None else _anomalies(np.asarray(members), len(table))
        if anomalies is not None and "background_sd" not in rows:
            table["background_sd"] = np.sqrt(
                np.einsum("ij,ij->i", anomalies, anomalies, dtype=float)
            )
        geometry = Geometry(names, (period,) if period else (), "km" if names == _AXES[0] else "")
        return cls(table, anomalies, geometry if names else None)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        members = "no" if self.anomalies is None else self.anomalies.shape[1]
        return (
            f"<{len(self)} innovations in {self.rows['cycle'].nunique()} cycles, {members} members>"
        )

    @property
    def folds(self) -> pd.Series:
        """How many Nyquist intervals each radial wind seems to be out by; zero for any other."""
        return folds_of(self.rows)


def undated(
    rows: pd.DataFrame, members: np.ndarray | None = None, *, period: float | None = None
) -> Innovations:
    """`Innovations.of` for a file that may state no cycle. Joining the files fills in each NaT."""
    innovations = Innovations.of(rows.assign(cycle=0), members, period=period)
    return replace(innovations, rows=innovations.rows.assign(cycle=rows["cycle"].to_numpy()))


def codes(values: np.ndarray | pd.Series) -> np.ndarray:
    """Whole numbers as labels, with empty text for NaN."""
    distinct, index = np.unique(values, return_inverse=True)
    labels = np.array(["" if np.isnan(code) else f"{code:.0f}" for code in distinct], object)
    return labels[index].reshape(np.shape(values))


def usable(name: str, faults: dict[str, np.ndarray | pd.Series], notes: Notes) -> np.ndarray:
    """The rows without any of these faults. The rest are counted under their first."""
    kept = np.array(True)
    for why, fault in faults.items():
        notes.add((kept & np.asarray(fault)).sum(), f"observations of {name}", why)
        kept = kept & ~np.asarray(fault)
    return kept


def _anomalies(members: np.ndarray, rows: int) -> np.ndarray:
    """(members - mean) / sqrt(N - 1), in single precision, which is ample once the mean is out."""
    if members.ndim != 2 or len(members) != rows or members.shape[1] < 2:
        raise InputError(f"members must have shape ({rows}, 2 or more), not {members.shape}.")
    anomalies = np.empty(members.shape, np.float32)
    np.subtract(members, members.mean(axis=1, keepdims=True, dtype=float), out=anomalies)
    anomalies /= np.sqrt(members.shape[1] - 1)
    return anomalies
