"""Adaptive Radau collocation, the default method."""
