"""Join what the readers found into one table, in which each observation counts once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.cycles import inferred
from bayes_reperr.innovations.table import LABELS, Innovations


def joined(parts: Sequence[Innovations], sources: Sequence[str], notes: Notes) -> Innovations:
    """A part that states no cycle must name its file as its source."""
    parts = [part for part in parts if len(part)]
    if not parts:
        raise InputError(f"No observation is left to diagnose. Left out: {listing(notes)}.")
    if len({(part.geometry, part.rows["cycle"].dtype.kind == "M") for part in parts}) > 1:
        raise InputError("The files differ in their kind of position or time. Diagnose them apart.")
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows = rows.astype(dict.fromkeys(LABELS, "category"))
    for variable, units in rows.groupby("variable", observed=True)["units"].unique().items():
        stated = [unit for unit in units if unit]
        if len(stated) > 1:
            raise InputError(
                f"{variable or 'The table'} comes in {listing(stated)}. Diagnose them apart, or "
                "name each in a column 'variable'."
            )

    ensembles = [part.anomalies for part in parts if part.anomalies is not None]
    anomalies = None
    if ensembles:  # Zeros pad a smaller ensemble, and NaN stands for an absent one.
        anomalies = np.zeros((len(rows), max(a.shape[1] for a in ensembles)), np.float32)
        for part, end in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
            ensemble = np.full((1, 1), np.nan) if part.anomalies is None else part.anomalies
            anomalies[end - len(part) : end, : ensemble.shape[1]] = ensemble

    part_of = pd.Series(np.repeat(np.arange(len(parts)), list(map(len, parts))))
    repeated = _repeats(rows, part_of, notes)
    unstated = rows["cycle"].isna()
    if unstated.any():
        files = part_of[unstated].map(dict(enumerate(listing(part.sources) for part in parts)))
        rows["cycle"] = rows["cycle"].fillna(
            inferred(rows["time"][unstated], files, sources, notes)
        )
    if repeated.any():
        rows = rows[~repeated].reset_index(drop=True)
        anomalies = None if anomalies is None else anomalies[~repeated]
    counts = {kind: count for part in parts for kind, count in part.channel_counts.items()}
    return Innovations(rows, anomalies, parts[0].geometry, notes, tuple(sources), counts)


def _repeats(rows: pd.DataFrame, part_of: pd.Series, notes: Notes) -> np.ndarray:
    """Rows like an earlier one in every column. Without a time or a place, that could be chance."""
    hashes = pd.util.hash_pandas_object(rows, index=False)
    alike = hashes.duplicated()
    if not alike.any():
        return alike.to_numpy()
    dated = rows["time"].dtype.kind == "M"
    placed = (rows["site"] != "") | rows.filter(["lat", "x"]).notna().any(axis=1)
    timed = rows["time"].notna() & (dated or rows["time"].nunique() > 1)
    later = part_of > part_of.groupby(hashes).transform("min")
    across = later & placed & (timed | (dated & rows["cycle"].notna()))
    within = alike & ~later & placed & timed
    notes.add(across.sum(), "observations", "repeats from an earlier file, left out")
    notes.add(within.sum(), "observations", "repeats within one file, left out")
    why = "the same as another, but kept, since without a time or a place that may be chance"
    notes.add(dated * (alike & ~across & ~within).sum(), "observations", why)
    return (across | within).to_numpy()
