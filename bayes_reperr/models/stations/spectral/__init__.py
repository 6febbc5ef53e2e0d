"""The `spectral` model: homogeneous fields, mode by mode."""
