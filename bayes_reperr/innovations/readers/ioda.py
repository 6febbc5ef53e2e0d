"""JEDI's IODA files, with groups, or with names such as air_temperature@ObsValue."""

import re
from collections import defaultdict
from collections.abc import Iterator

import netCDF4
import numpy as np

from bayes_reperr.archive.notes import Notes
from bayes_reperr.errors import InputError, listing
from bayes_reperr.innovations.readers.ioda_metadata import Metadata, Variables
from bayes_reperr.innovations.readers.netcdf import numbers
from bayes_reperr.innovations.table import Innovations, codes, undated, usable

Groups = dict[str, Variables]

_BACKGROUNDS = ("hofx", "hofx0", "hofx_y_mean_xb0")
_USED_ERRORS = ("EffectiveError", "EffectiveError0")


def is_ioda(file: netCDF4.Dataset) -> bool:
    return "ObsValue" in _groups(file) or _is_empty(file)


def read(file: netCDF4.Dataset, name: str, notes: Notes) -> Iterator[Innovations]:
    if _is_empty(file):
        notes.add(1, "IODA files", "without a location")
        return
    groups = _groups(file)
    count = 0
    for variable in sorted(groups["ombg"].keys() - groups["ObsValue"].keys()):
        size = groups["ombg"][variable].size
        notes.add(size, f"observations of {name}", f"{variable} has no ObsValue")
    for variable, observed in groups["ObsValue"].items():
        by_group = {
            group: variables[variable]
            for group, variables in groups.items()
            if variable in variables
        }
        if not by_group.keys() & {"ombg", *_BACKGROUNDS}:
            notes.add(observed.size, f"observations of {name}", f"{variable} has no hofx or ombg")
            continue
        metadata = Metadata(file, groups["MetaData"], observed, name, notes)
        rows = metadata.rows(variable, groups["ObsValue"])
        rows = rows.assign(
            variable=variable,
            type=(codes(_first(by_group, "ObsType")) + " " + rows["type"]).str.strip(),
            units=getattr(observed, "units", ""),
            error_sd=_first(by_group, *_USED_ERRORS, "ObsError"),
            **_departures(by_group, variable, name, notes),
        )
        flags = [group for group in by_group if re.fullmatch(r"EffectiveQC\d*", group)]
        notes.add(not flags, f"flags of {name}", f"{variable} has no EffectiveQC, so all pass")
        faults = {f"{variable} failed {group}": _first(by_group, group) != 0 for group in flags}
        kept = usable(name, faults | {"a missing value": rows["innovation"].isna()}, notes)
        what = f"observations of {variable}"
        prescribed = not by_group.keys() & set(_USED_ERRORS)
        notes.add(kept.sum() * ("DerivedObsValue" in by_group), what, "taken from DerivedObsValue")
        why = "without EffectiveError, so the assumed error leaves out what the filters changed"
        notes.add(kept.sum() * (prescribed and "ObsError" in by_group), what, why)
        members = [
            _first(by_group, group)[kept] for group in by_group if re.fullmatch(r"hofx0_\d+", group)
        ]
        yield undated(rows[kept], np.transpose(members) if len(members) > 1 else None)
        count += 1
    if not count:
        raise InputError(
            f"{name} has observations but no background: its groups are "
            f"{listing((k for k in groups if groups[k]), 12)}. Give the file that JEDI writes, "
            "with hofx or ombg."
        )


def _is_empty(file: netCDF4.Dataset) -> bool:
    """A rank that had no observations still writes a file."""
    return any(not len(file.dimensions[k]) for k in file.dimensions.keys() & {"Location", "nlocs"})


def _groups(file: netCDF4.Dataset) -> Groups:
    """As JEDI sees them: a variable in DerivedX hides the whole of its namesake in X."""
    groups: Groups = defaultdict(dict, {k: dict(v.variables) for k, v in file.groups.items()})
    for label, variable in file.variables.items():
        if "@" in label:
            groups[label.partition("@")[2]][label.partition("@")[0]] = variable
    for derived in [group for group in groups if group.startswith("Derived")]:
        groups[derived.removeprefix("Derived")] |= groups[derived]
    return groups


def _first(by_group: Variables, *groups: str) -> np.ndarray:
    """From the first of these groups that has the variable, or else NaN."""
    variable = next((by_group[group] for group in groups if group in by_group), None)
    return (
        np.full(by_group["ObsValue"].size, np.nan)
        if variable is None
        else numbers(variable).ravel()
    )


def _departures(
    by_group: Variables, variable: str, name: str, notes: Notes
) -> dict[str, np.ndarray]:
    """Early versions stored H(x) - y as ombg and oman, so their sign is held against any H(x)."""
    observed, ombg, oman = (_first(by_group, group) for group in ("ObsValue", "ombg", "oman"))
    loops = sorted(group for group in by_group if re.fullmatch(r"hofx[1-9]", group))
    innovation = observed - _first(by_group, *_BACKGROUNDS)
    residual = observed - _first(by_group, "hofx_y_mean_xb1", *loops[::-1])
    witnesses = (
        (ombg, innovation),
        (oman, residual),
        (oman, innovation),  # Their covariance is R.
        (ombg, observed - _first(by_group, "GsiHofXBc", "GsiHofX")),
    )
    sign = next(filter(None, (_agreement(*pair) for pair in witnesses)), 0)
    why = "ombg and oman are the model minus the observation: reversed"
    notes.add(sign < 0, f"variables of {name}", why)
    why = (
        "without hofx to check their sign, so taken as y - H(x). Early versions of JEDI stored the "
        "opposite, which would reverse the mean but leave every covariance"
    )
    notes.add(np.isfinite(ombg).sum() * (not sign), f"departures of {variable}", why)
    return {
        "innovation": (sign or 1) * ombg if "ombg" in by_group else innovation,
        "residual": (sign or 1) * oman if "oman" in by_group else residual,
    }


def _agreement(stated: np.ndarray, direct: np.ndarray) -> int:
    """The sign of their covariance, which no bias alters, or of the product if one is constant."""
    pairs = np.column_stack([stated, direct])
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if not len(pairs):
        return 0
    if (pairs.std(axis=0) > 1e-3 * np.abs(pairs).mean(axis=0)).all():
        pairs = pairs - pairs.mean(axis=0)
    return int(np.sign(pairs.prod(axis=1).sum()))
