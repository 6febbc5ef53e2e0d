"""Pair what was observed with the forecast, and test that the two belong together."""
