"""Rewritings of a system into the form that solvers take, and the way back."""
