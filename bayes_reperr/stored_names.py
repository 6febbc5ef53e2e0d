"""The names under which the fields of records are stored in model.nc.

These are the file format, and never change. They go by position, so a field can be renamed in
Python, and a new one must be added here and in `results.upgrade`.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

Record = TypeVar("Record")
_NAMES = {
    # Places and layers.
    "Geometry": "names periods units",
    "Layer": "variable role level level_units units source native_units",
    # The models at fixed sites.
    "Regressions": "gram count pilot log_spacing weight groups log_rank other_groups "
    "pairs pair_prior variance_weight least_dispersion least_variance",
    "Shells": "wavenumber modes resolved power slope residual count unit knots resolved_knots "
    "forecast_excess",
    # Their errors in time.
    "Belief": "mean covariance",
    "Clock": "origin step year_length time_of_day",
    "Cycles": "names centre inverse drift inflation usual_variance gappy",
    "GappyTerms": "coefficients centre covariance",
    "Drift": "size start end year_length",
    "ErrorDynamics": "rates variances drift white",
    "Latest": "time patterns reported",
    "Memory": "belief running latest",
    "Modes": "sites root inverse",
    "Persistence": "clock span laws draws",
    "Regressors": "patterns explained",
    "Running": "sums counts shape_evidence sizes size_evidence",
    "SeasonalMean": "coefficients covariances",
    "SeasonalSize": "coefficients bounds offset",
    "Spectra": "shares scales drift",
    "TemporalModel": "clock cycles regressors size tiles noise present wandering",
    "Tile": "modes dynamics seasons timing memory",
    "Timing": "coefficients explained",
    # The model of observations anywhere.
    "Design": "geometry variables effects cycles distance spacing duration height drift",
    "Effects": "centre unit scalings features knots curves usual own_slopes platforms offsets "
    "kinds last_day windows length_follows_forecast in_time own_terms size_has_cycles",
}


def stored_names(kind: Any) -> dict[str, str]:
    """For each field of a dataclass or a named tuple, the name that it is stored under."""
    in_python = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    return dict(zip(in_python, _NAMES[kind.__name__].split(), strict=True))


def to_stored(record: object) -> dict[str, Any]:
    """Its fields under their stored names."""
    return {stored: getattr(record, name) for name, stored in stored_names(type(record)).items()}


def from_stored(kind: type[Record], values: Mapping[Any, Any]) -> Record:
    """Undoes `to_stored`. A field that is absent takes its default."""
    names = stored_names(kind).items()
    return kind(**{name: values[stored] for name, stored in names if stored in values})
