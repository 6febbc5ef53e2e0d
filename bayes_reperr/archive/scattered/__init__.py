"""Reports at any places and times, each paired with the forecast where and when it was made."""
