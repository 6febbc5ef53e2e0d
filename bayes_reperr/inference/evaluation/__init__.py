"""How well a fit does on dates that it has not seen, and what its residuals say."""
