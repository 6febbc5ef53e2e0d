"""The families of errors, and what their variance may depend on. Nothing here imports JAX."""

from typing import NamedTuple

from bayes_reperr.inference.families import ranges


class FamilyEntry(NamedTuple):
    source: str
    """Its module under `inference.families`, and its class."""
    check: ranges.Check | None = None
    """Refuses values outside its range. A family that has one transforms the values."""


FAMILIES = {
    "gaussian": FamilyEntry("family:Family"),
    "student": FamilyEntry("student:Student"),
    "gross": FamilyEntry("gross:Gross"),
    "lognormal": FamilyEntry("positive:Lognormal", ranges.require_positive),
    "censored": FamilyEntry("positive:Censored", ranges.require_no_negatives),
}


FEATURES = ("gradient", "level")


SPREAD = "spread"
"""One more feature of the variance, which an ensemble has."""


AUTO = "auto"
"""In place of a family: the one that scores best on later dates."""
