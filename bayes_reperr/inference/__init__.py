"""The statistical parts that the models are built from. Nothing here knows of any model."""
