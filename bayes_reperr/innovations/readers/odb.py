"""ECMWF's ODB-2 feedback files."""

import io
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing, missing_extra
from bayes_reperr.innovations.table import Innovations, codes, undated, usable

_CHANNELS = (3, 4, 7, 8, 9)
"""The values of vertco_type that give a channel, by its number, wavelength or frequency."""
_LEVELS = {
    **dict.fromkeys((1, 11, 13, 15), ("hPa", 0.01)),
    2: ("geopotential", 1.0),
    5: ("model level", 1.0),
    **dict.fromkeys((6, 10, 14), ("m", 1.0)),  # Impact parameter, depth and tangent height.
    12: ("ambiguity", 1.0),
}
"""By vertco_type."""
_NOT_ACTIVE = 0b1110
"""The bits of a status for passive, rejected and blacklisted."""


def is_odb(content: bytes) -> bool:
    return content.startswith(b"\xff\xffODA")


def read(content: bytes, name: str, notes: Notes) -> Innovations:
    stored = _frames(content, name)

    def column(*labels: str) -> pd.Series:
        """In each row, the first that is known, with or without its table's name."""
        known = pd.Series(np.nan, stored.index)
        for label in labels:
            for key in (k for k in (label, label.partition("@")[0]) if k in stored):
                values = stored[key].astype(float)
                known = known.fillna(values[(values.abs() < 1e30) & (values.abs() != 2**31 - 1)])
        return known

    def stamp(date: str, time: str) -> pd.Series:
        digits = (1e6 * column(date) + column(time).fillna(0)).map("{:.0f}".format)
        return pd.to_datetime(digits, format="%Y%m%d%H%M%S", errors="coerce").dt.as_unit("s")

    if column("fg_depar@body").isna().all():
        raise InputError(f"{name} has no fg_depar. Its columns are: {listing(stored, 12)}.")
    degrees = np.where(column("latlon_rad@desc") == 1, 180 / np.pi, 1)
    final = column("final_obs_error@errstat")
    prescribed = column("obs_error@errstat")
    station = stored.get("statid@hdr", stored.get("statid", pd.Series("", stored.index)))
    rows = pd.DataFrame(
        {
            "variable": column("varno@body").map("varno {:.0f}".format, na_action="ignore"),
            "type": _types(column),
            "site": station.fillna("").astype(str).str.strip(),
            "time": stamp("date@hdr", "time@hdr"),
            "cycle": stamp("andate@desc", "antime@desc"),
            "lat": degrees * column("lat@hdr"),
            "lon": degrees * column("lon@hdr"),
            "innovation": column("fg_depar@body"),
            "residual": column("an_depar@body"),
            "error_sd": final.fillna(prescribed),
            "background_sd": column("fg_error@errstat"),
        }
    )
    status = column("datum_status@body", "datum_status.active@body")
    report_status = column("report_status@hdr", "report_status.active@hdr")
    notes.add(status.isna().all(), f"flags of {name}", "there is no datum_status, so all pass")
    faults = {
        "the report is not active": report_status % 2 == 0,
        "the datum is not active": (status % 2 != 1) & status.notna().any(),
        "a missing value": rows["innovation"].isna(),
    }
    kept = usable(name, faults, notes)
    bits = status.fillna(0).astype(int) | report_status.fillna(0).astype(int)
    why = "active, and so kept, though also marked as passive, rejected or blacklisted"
    notes.add((kept & (bits & _NOT_ACTIVE > 0)).sum(), "observations", why)
    why = "without final_obs_error, so the assumed error is obs_error, which is only prescribed"
    notes.add((kept & final.isna() & prescribed.notna()).sum(), "observations", why)
    kind = column("vertco_type@body")
    reference = column("vertco_reference_1@body", "press@body")
    return undated(rows[kept].assign(**_vertical(kind[kept], reference[kept], notes)))


def _types(column: Callable[..., pd.Series]) -> pd.Series:
    """A report type stands for one instrument on one satellite, which an obstype does not."""
    types = pd.Series(codes(column("obstype@hdr")))
    for word, label in {"sensor": "sensor@hdr", "satellite": "satellite_identifier@sat"}.items():
        known = column(label)
        types = types.mask(known.notna(), (types + f" {word} " + codes(known)).str.strip())
    reported = column("reportype@hdr")
    return types.mask(reported.notna(), codes(reported))


def _vertical(kind: pd.Series, reference: pd.Series, notes: Notes) -> dict[str, pd.Series]:
    """A coordinate of an unknown kind serves as a level, so that its values are paired apart."""
    by_channel = kind.isin(_CHANNELS)
    units = kind.map({k: units for k, (units, _) in _LEVELS.items()}).astype(object)
    factor = kind.map({k: factor for k, (_, factor) in _LEVELS.items()}).fillna(1)
    unknown = units.isna() & ~by_channel & reference.notna()
    units[unknown] = [f"vertco_type {code or 'unstated'}" for code in codes(kind[unknown])]
    why = f"with an unknown {listing(units[unknown].unique())}, taken as levels; see --by level"
    notes.add(unknown.sum(), "observations", why)
    return {
        "channel": reference.where(by_channel),
        "level": (reference * factor).mask(by_channel),
        "level_units": units,
    }


def _frames(content: bytes, name: str) -> pd.DataFrame:
    """Frame by frame, so that a fault has a position. The library would read past the end."""
    if not find_spec("pyodc"):
        raise missing_extra("odb", f"Reading {name}")
    from pyodc import Frame

    stream = io.BytesIO(content)
    frames = list[pd.DataFrame]()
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
