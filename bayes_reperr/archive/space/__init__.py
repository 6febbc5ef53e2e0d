"""Where values are: points, grids and sites, and the operators between them."""
