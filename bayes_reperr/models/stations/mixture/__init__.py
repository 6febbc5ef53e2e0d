"""Non-Gaussian attractors and nonlinear maps, whose joint distribution is a Gaussian mixture."""
