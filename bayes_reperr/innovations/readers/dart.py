"""DART's obs_seq.final."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.cycles import LONGEST_WINDOW
from bayes_reperr.innovations.readers.dart_records import ObsSequence, observed_copy, parse
from bayes_reperr.innovations.readers.dart_state import StateRange
from bayes_reperr.innovations.table import Innovations, undated, usable

_MISSING = -888888
_EPOCH = np.datetime64("1601-01-01", "s")
_ASSIMILATED = (0, 2)
"""With 2, there is no posterior."""
_FLAGS = {
    1: "evaluated only",
    3: "evaluated only",
    4: "the forward operator failed",
    5: "not selected",
    6: "a bad incoming flag",
    7: "an outlier",
    8: "the vertical conversion failed",
}
_LEVELS = {1: ("model level", 1), 2: ("hPa", 0.01), 3: ("m", 1), 4: ("scale heights", 1)}


def read(content: bytes, name: str, notes: Notes, ranges: Sequence[StateRange] = ()) -> Innovations:
    sequence = parse(content, name)
    if not sequence.observations:
        raise InputError(f"{name} holds no observations.")
    names = [" ".join(label.lower().split()) for label in sequence.names]
    values = _known([obs.values for obs in sequence.observations])
    copies = dict(zip(names, values.T, strict=True))
    members = values[:, [label.startswith("prior ensemble member") for label in names]]
    copy = observed_copy(names)
    if copy is None or "prior ensemble mean" not in copies:
        raise InputError(
            f"{name} lacks the observation or the prior ensemble mean; its copies are: "
            f"{listing(sequence.names)}. Give the obs_seq.final that filter writes."
        )
    observed = values[:, copy]
    variance = _known([obs.variance for obs in sequence.observations])
    rows = _description(sequence, name, notes).assign(
        innovation=observed - copies["prior ensemble mean"],
        residual=observed - copies.get("posterior ensemble mean", np.nan),
        background_sd=copies.get("prior ensemble spread", np.nan),
        error_sd=np.sqrt(np.where(variance >= 0, variance, np.nan)),
    )
    flags = copies.get("dart quality control", np.zeros(len(rows)))
    notes.add("dart quality control" not in copies, f"flags of {name}", "absent, so all pass")
    faults = {f"DART QC {flag}, {why}": flags == flag for flag, why in _FLAGS.items()}
    faults["an unknown DART QC"] = ~np.isin(flags, _ASSIMILATED)
    kept = usable(name, faults | {"a missing value": rows["innovation"].isna()}, notes)
    rows.loc[flags == 2, "residual"] = np.nan
    rows["variable"] = _variables(sequence, ranges, kept, notes)
    on_line = "x" in rows and "y" not in rows
    ensemble = members[kept] if members.shape[1] > 1 else None
    return undated(rows[kept], ensemble, period=1.0 if on_line else None)


def _variables(
    sequence: ObsSequence, ranges: Sequence[StateRange], kept: np.ndarray, notes: Notes
) -> np.ndarray:
    """An identity observation's type is minus its index in the state vector."""
    observations = sequence.observations
    names = np.array([sequence.types.get(obs.kind, "identity") for obs in observations], object)
    names[[obs.excess_phase for obs in observations]] = "GPSRO_EXCESS_PHASE"
    index = -np.array([obs.kind for obs in observations])
    pooled = kept & (index > 0)
    for first, last, variable in ranges:
        inside = (first <= index) & (index <= last)
        names[inside] = variable
        pooled = pooled & ~inside
    why = "pooled, whatever variable each observes; name ranges of indices with --state-variables"
    notes.add(pooled.sum(), "identity observations", why)
    return names


def _description(sequence: ObsSequence, name: str, notes: Notes) -> pd.DataFrame:
    """Where, when and how each was observed."""
    observations = sequence.observations
    types = sequence.types
    for number, obs in enumerate(observations, start=1):
        if obs.kind >= 0 and obs.kind not in types:
            raise InputError(f"{name}, observation {number}: type {obs.kind} is not in the header.")
        if len(obs.place) != len(observations[0].place):
            raise InputError(f"{name}, observation {number}: its location is unlike the first's.")
    seconds = np.array([obs.seconds for obs in observations])
    place = _known([obs.place for obs in observations])
    time = _EPOCH + seconds.astype("m8[s]")
    channel = _known([obs.channel for obs in observations])
    rows = pd.DataFrame({"time": time, "cycle": time, "channel": channel})
    if place.shape[1] == 1:
        return rows.assign(x=place[:, 0])
    if place.shape[1] == 3:
        rows = rows.assign(x=place[:, 0], y=place[:, 1], level=place[:, 2], level_units="m")
    elif place.shape[1] == 4:
        units, factors = zip(*(_LEVELS.get(k, ("", np.nan)) for k in place[:, 3]), strict=True)
        lon, lat = np.degrees(place[:, :2]).T
        rows = rows.assign(lon=lon, lat=lat, level=place[:, 2] * factors, level_units=units)
    else:
        notes.add(len(rows), f"locations of {name}", "of an unknown kind, and not used")
    if np.ptp(seconds) <= 3600 * LONGEST_WINDOW and "lat" in rows:
        rows["cycle"] = np.full_like(time, "NaT")
    beams = _known([obs.beam if len(obs.beam) == 4 else [np.nan] * 4 for obs in observations])
    east, north, up, nyquist = beams.T
    return rows.assign(
        azimuth=np.degrees(np.arctan2(east, north)),
        tilt=np.degrees(np.arctan2(up, np.hypot(east, north))),
        nyquist=np.where(nyquist > 0, nyquist, np.nan),
    )


def _known(numbers: list) -> np.ndarray:
    array = np.array(numbers, dtype=float)
    return np.where((array == _MISSING) | ~(np.abs(array) < 1e30), np.nan, array)
