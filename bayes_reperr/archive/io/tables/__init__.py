"""Tables of observations and of sites, from text, workbooks, Parquet and station NetCDF."""
