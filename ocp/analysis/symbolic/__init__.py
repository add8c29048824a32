"""Algebra in a model's own names: Pontryagin's conditions, tidy enough to print."""
