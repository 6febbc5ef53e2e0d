"""Analyses of observations with a fit, as `assimilate` makes them in every cycle."""
