"""The models at fixed sites: grid, sites, spectral, dense, the mixtures and the user's own."""
