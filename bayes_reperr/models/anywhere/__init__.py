"""The `anywhere` model: a Gaussian process whose bias and covariance vary smoothly in space.

docs/anywhere.md writes it down. `fitting` leads from observations to a fit, and `prediction`
gives the predictive distribution.
"""
