"""Solves that several tests examine. Tests in one file are sure to share them."""

from functools import cache

import ocp


@cache
def optimum(source, controls=None, **settings):
    """The solution of a bundled model or a file. Not for a test that patches the solver."""
    return ocp.solve(ocp.load(source), controls, **settings)
