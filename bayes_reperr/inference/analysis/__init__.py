"""Analyses of reports with a fit, as `assimilate` makes them in every cycle."""
