"""The posterior of the forecast state given observations, under a non-Gaussian fit."""
