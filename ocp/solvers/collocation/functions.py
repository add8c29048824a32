"""The functions that a transcription repeats: one at each node, and one at the final time."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.solvers.core.corners import Corners
from ocp.solvers.core.mesh import Mesh
from ocp.solvers.core.piecewise import Array
from ocp.solvers.core.problem import Problem
from ocp.solvers.core.symbolic import Symbols, column, symbols
from ocp.solvers.nlp.program import NodeFunction

# A corner is rounded over this share of the change of its argument across an interval, and, for a
# trajectory that slides along it, over at least this share of the argument's peak.
ROUNDING = 0.05
LEAST_ROUNDING = 1e-9


class Functions:
    """`node` takes (x, u, t, h, the corners' widths), and `end` takes (x, variable integrals, T).

    An integral that only adds to the objective goes straight there; one that is used in any
    other way becomes a variable. Those that only outcomes use stay out of the program.
    """

    def __init__(self, problem: Problem, moving: bool) -> None:
        self._problem = problem
        s, totals = problem.symbols, problem.totals[: 1 + len(problem.targets)]
        slopes = ca.jacobian(totals, s.q)
        used = [k for k in range(problem.integrals) if slopes[:, k].nnz()]
        added = [k for k in used if slopes[:, k].is_constant() and not slopes[1:, k].nnz()]
        self.variable = [k for k in used if k not in added]
        q = column([s.q[k] if k in self.variable else 0 for k in range(problem.integrals)])
        inputs = column([s.x, *(s.q[k] for k in self.variable), s.t])
        self.end = NodeFunction(inputs, ca.substitute(totals, s.q, q), inputs.numel())

        corners, h = Corners(rounded=True), symbols("h")
        if problem.moving_corners.any():
            s = Symbols(problem.model, arithmetic=corners.arithmetic)
        running = sum((slopes[0, k] * s.integrands[k] for k in added), ca.SX(0))
        rates = column([s.dynamics, running, *(s.integrands[k] for k in self.variable)])
        varying = s.x.numel() + s.u.numel() + 2 * moving
        inputs = column([s.x, s.u, s.t, h, *corners.widths])
        self.node = NodeFunction(inputs, column([h * rates, s.paths]), varying)

    def widths(self, mesh: Mesh, x: Array, u: Array) -> Array:
        """How widely each corner is rounded at each node, for a guess at the nodes."""
        moving = self._problem.moving_corners
        if not moving.any():
            return np.zeros((len(x), 0))
        values = self._problem.corner_values(x, u, mesh.times[:, None])[0]
        change = np.maximum.reduceat(values, mesh.first) - np.minimum.reduceat(values, mesh.first)
        widths = np.maximum(ROUNDING * change, LEAST_ROUNDING * np.abs(values).max(axis=0))
        return np.asarray(np.maximum(widths * moving, 1e-100)[mesh.interval])
