"""NUTS, with its tuning and its diagnostics. Nothing here knows of a particular model."""
