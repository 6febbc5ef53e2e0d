"""Gridded fields: which variable, when, where, and which of its numbers are values."""
