"""The regressors of the `sites` model: earlier sites, and terms of the forecast."""
