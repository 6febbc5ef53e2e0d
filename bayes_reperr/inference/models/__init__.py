"""The built-in models, and the frame in which a user's own is run."""
