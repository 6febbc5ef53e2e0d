"""The `sites` model: reports given the forecast."""
