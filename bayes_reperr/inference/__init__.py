"""The built-in NumPyro models, the sampler, the fit and its storage."""
