"""Arrays of (dates, series), in memory or on disk, with their gaps and their cycles."""
