"""Whole-number decisions in one coupled system: a search, above the continuous solve."""
