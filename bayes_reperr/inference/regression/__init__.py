"""Many small conjugate regressions under one prior, of which `grid` and `sites` are built."""
