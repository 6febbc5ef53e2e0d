"""Non-Gaussian errors, as maps from the observations to the values that a Gaussian model sees."""
