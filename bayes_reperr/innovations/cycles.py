"""The cycles of files that state no analysis time.

A system may write one window as many files, one for each process or instrument, so a file is not
always a cycle. Files share a cycle if they cover the same times, or are named as the ranks of one.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes

USUAL_WINDOW, LONGEST_WINDOW = 6, 12
"""In hours."""
_LEAST_SHARED = 2 / 3
"""Of a file's span. Sliding windows, which share half, are different cycles."""
_RANKED = re.compile(r"(.*?)_(0\d{3})(?:_\d{1,4})?((?:\.[A-Za-z]\w*)*)")
"""JEDI puts the rank, and perhaps a rank in time, before the extension."""


def inferred(times: pd.Series, files: pd.Series, sources: Sequence[str], notes: Notes) -> pd.Series:
    """Each row's cycle: the median time of the files that share a window with its own."""
    hours = (times - times.min()) / pd.Timedelta(hours=1)
    spans = hours.groupby(files).agg(start="min", end="max").dropna()
    for family in _ranks(sources):
        family_spans = spans[spans.index.isin(family)]
        start = family_spans["start"].min()
        end = family_spans["end"].max()
        longest = family_spans.diff(axis=1)["end"].max()
        if longest > 0 and end - start <= max(USUAL_WINDOW, longest / _LEAST_SHARED):
            spans.loc[family_spans.index, ["start", "end"]] = start, end
    windows = pd.Series(_windows(*spans.to_numpy(float).T), spans.index)

    count = windows.nunique()
    undated = files.nunique() - len(spans)
    made = "one cycle" if count == 1 else f"{count} cycles"
    why = f"without an analysis time, so made into {made} by their times; see --window"
    notes.add(len(spans) * (len(spans) > 1), "files", why)
    notes.add(undated, "files", "without any time, so taken together as one cycle")
    why = f"over {LONGEST_WINDOW} hours long, yet not divided into cycles; see --window"
    notes.add((spans["end"] - spans["start"] > LONGEST_WINDOW).sum(), "files", why)
    cycles = times.groupby(files.map(windows).fillna(-1)).transform("median")
    return cycles.dt.floor("s").fillna(pd.Timestamp(0))


def _ranks(sources: Sequence[str]) -> Iterator[list[str]]:
    """Names that differ only in a number, which counts up from zero as no time of day does."""
    families = defaultdict[tuple[str, str], dict[str, int]](dict)
    for match in filter(None, map(_RANKED.fullmatch, sources)):
        families[match[1], match[3]][match[0]] = int(match[2])
    for ranks in families.values():
        if max(ranks.values()) < len(set(ranks.values())):
            yield list(ranks)


def _windows(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """For each span, the longest one that holds most of it. One of days holds only its like."""
    length = end - start
    window = np.full(len(start), -1)
    for longest in np.argsort(-length, kind="stable"):
        if window[longest] < 0:
            shared = np.minimum(end, end[longest]) - np.maximum(start, start[longest])
            whole = length if length[longest] <= LONGEST_WINDOW else length[longest]
            window[(window < 0) & (shared >= _LEAST_SHARED * whole)] = longest
    return window
