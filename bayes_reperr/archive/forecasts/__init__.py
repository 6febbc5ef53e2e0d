"""A forecast, as fields or as a table, and what it gives to observations and to cells."""
