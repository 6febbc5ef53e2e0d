"""The `anywhere` model: a Gaussian process whose bias and covariance vary smoothly in space.

docs/anywhere.md writes it down. `fitting` has the path from observations to a fit, and `law` predicts.
"""
