"""From posterior draws to the variables of operators.nc."""
