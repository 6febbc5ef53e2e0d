"""The regressors of the `grid` and `sites` models."""
