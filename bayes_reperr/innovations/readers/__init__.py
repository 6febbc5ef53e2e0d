"""One reader for each system's output."""
