"""Diagnostics from the output of an assimilation system. `bayes_reperr.diagnose` runs them."""

from bayes_reperr.innovations.diagnosis import Diagnosis, load
from bayes_reperr.innovations.reading import read
from bayes_reperr.innovations.table import Innovations

__all__ = ["Diagnosis", "Innovations", "load", "read"]
