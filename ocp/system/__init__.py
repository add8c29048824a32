"""The mathematics of a model, and nothing of how it was written."""
