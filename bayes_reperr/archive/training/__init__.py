"""From what the reader gives to the checked data that a model is fitted to."""

from bayes_reperr.archive.training.fine_fields import of_fields
from bayes_reperr.archive.training.fixed_sites import at_sites
from bayes_reperr.archive.training.matchups import anywhere

__all__ = ["anywhere", "at_sites", "of_fields"]
