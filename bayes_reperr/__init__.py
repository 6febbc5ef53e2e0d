"""Bayesian estimates of representation error for data assimilation."""
