"""Checks of the closed forms against sampling, by routes that share no formula."""
