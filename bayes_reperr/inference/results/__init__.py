"""A finished fit: its record, its checks, its words and its files."""
