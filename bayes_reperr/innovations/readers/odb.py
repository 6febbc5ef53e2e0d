"""ECMWF's ODB-2 feedback files."""

import io
from importlib.util import find_spec

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing, missing_extra
from bayes_reperr.innovations.table import Innovations, usable

_CHANNELS = 3
_LEVELS = {1: ("hPa", 0.01), 2: ("geopotential", 1.0)}
"""By vertco_type."""


def is_odb(content: bytes) -> bool:
    return content.startswith(b"\xff\xffODA")


def read(content: bytes, name: str, notes: Notes) -> Innovations:
    stored = _frames(content, name)

    def column(*labels: str) -> pd.Series:
        """The first that there is, with or without its table's name."""
        for label in labels:
            for found in (label, label.partition("@")[0]):
                if found in stored:
                    values = stored[found].astype(float)
                    return values.where((values.abs() < 1e30) & (values.abs() != 2**31 - 1))
        return pd.Series(np.nan, stored.index)

    def stamp(date: str, time: str) -> pd.Series:
        digits = (1e6 * column(date) + column(time).fillna(0)).map("{:.0f}".format)
        return pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce").dt.as_unit("s")

    if column("fg_depar@body").isna().all():
        raise InputError(f"{name} has no fg_depar. Its columns are: {listing(stored, 12)}.")
    kind, reference = column("vertco_type@body"), column("vertco_reference_1@body")
    degrees = np.where(column("latlon_rad@desc") == 1, 180 / np.pi, 1)
    time, cycle = stamp("date@hdr", "time@hdr"), stamp("andate@desc", "antime@desc")
    types = column("reportype@hdr", "obstype@hdr")
    rows = pd.DataFrame(
        {
            "variable": column("varno@body").map("varno {:.0f}".format, na_action="ignore"),
            "type": types.map("{:.0f}".format, na_action="ignore"),
            "site": stored["statid@hdr"].astype(str).str.strip() if "statid@hdr" in stored else "",
            "time": time,
            "cycle": cycle.fillna(time.median() if time.count() else pd.Timestamp(0)),
            "lat": degrees * column("lat@hdr"),
            "lon": degrees * column("lon@hdr"),
            "channel": reference.where(kind == _CHANNELS),
            "level": reference * kind.map({k: factor for k, (_, factor) in _LEVELS.items()}),
            "level_units": kind.map({k: units for k, (units, _) in _LEVELS.items()}),
            "innovation": column("fg_depar@body"),
            "residual": column("an_depar@body"),
            "error_sd": column("obs_error@errstat"),
            "background_sd": column("fg_error@errstat"),
        }
    )
    status = column("datum_status@body")
    notes.add(status.isna().all(), f"flags of {name}", "there is no datum_status, so all pass")
    faults = {
        "the report is not active": column("report_status@hdr") % 2 == 0,
        "the datum is not active": (status % 2 != 1) & status.notna().any(),
        "a missing value": rows["innovation"].isna(),
    }
    return Innovations.of(rows[usable(name, faults, notes)])


def _frames(content: bytes, name: str) -> pd.DataFrame:
    """Frame by frame, so that a fault has a position. The library would read past the end."""
    if not find_spec("pyodc"):
        raise missing_extra("odb", f"Reading {name}")
    from pyodc import Frame

    stream, frames = io.BytesIO(content), list[pd.DataFrame]()
    while (start := stream.tell()) < len(content):
        try:
            frame = Frame(stream)
            frame.seekToEnd()
            end = stream.tell()
            if not (start < end <= len(content) and 0 <= 2 * frame.nrows <= end - start):
                raise ValueError(f"it claims {frame.nrows} rows, up to byte {end}")
            frames.append(frame.dataframe())
            stream.seek(end)
        except Exception as error:
            raise InputError(
                f"{name}, frame {len(frames) + 1}, at byte {start} of {len(content)}, cannot be "
                f"read ({str(error) or 'its header is wrong'}). It may be truncated or damaged."
            ) from error
    return pd.concat(frames, ignore_index=True)
