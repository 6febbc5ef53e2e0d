"""A finished fit as users see it: its public face, its words and its files."""
