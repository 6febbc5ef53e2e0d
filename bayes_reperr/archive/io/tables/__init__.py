"""Tables of reports and of sites, from text, workbooks, Parquet and station NetCDF."""
