"""One function for each command. Import them from `bayes_reperr` itself."""
