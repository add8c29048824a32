"""Sparse nonlinear programs and their solvers. Nothing here knows of optimal control."""
