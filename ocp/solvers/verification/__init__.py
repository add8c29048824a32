"""The evidence for an answer, whichever method found it."""
