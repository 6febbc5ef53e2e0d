"""Non-Gaussian attractors and nonlinear maps, whose joint law is held as a Gaussian mixture."""
