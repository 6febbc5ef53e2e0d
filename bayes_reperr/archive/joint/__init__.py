"""Several variables and levels: each layer is read and judged by itself, and then stacked."""
