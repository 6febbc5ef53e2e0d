"""The distribution of the observations at some sites, given the forecast."""
