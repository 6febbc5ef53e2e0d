"""The `sites` model: observations given the forecast."""
