"""How the optimal objective, with all controls on, responds to each parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ocp.analysis.envelope import OptimumLagrangian
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.problem.solution import Solution
from ocp.solvers.solve import solve

# The relative steps of central differences. The first balances their error against the
# integrator's, and the others serve where the Lagrangian curves sharply.
STEPS = [10.0**-k for k in range(4, 12)]
# A second difference is harmless below this share of the first, or this share of the objective.
STRAIGHT = 1e-3
NOISE = 1e-9
# A first difference below this share of the objective is the integrator's error.
ROUNDING = 2e-13
# With a tenth of the step, a second difference falls to a hundredth where the Lagrangian is smooth,
# and only to a tenth at a kink. The test applies once it is below STRAIGHT of the objective.
KINKED = 1 / 30


@dataclass(frozen=True)
class ObjectiveSensitivity:
    """`derivatives` are dJ/dp, and `indices` (p / J) dJ/dp, which is NaN if J is zero.

    Both are NaN for a parameter in which J has a kink, or which cannot move both ways.
    """

    objective: float
    derivatives: Mapping[str, float]
    indices: Mapping[str, float]


def sensitivity_of_optimum(model: Model, *, tol: float) -> ObjectiveSensitivity:
    """Raises SolveError unless the solve is verified."""
    solution = solve(model, tol=tol)
    value, derivatives = solution.objective, objective_sensitivity(solution)
    indices = {
        name: derivative * model.parameters[name] / value if value else math.nan
        for name, derivative in derivatives.items()
    }
    return ObjectiveSensitivity(value, FrozenMap(derivatives), FrozenMap(indices))


def objective_sensitivity(solution: Solution) -> dict[str, float]:
    """d(objective)/d(parameter). Parameters written in terms of another follow it."""
    model = solution.model
    with np.errstate(all="ignore"):
        lagrangian = OptimumLagrangian.of(solution)
        middle = lagrangian(model)
        return {name: _derivative(lagrangian, middle, model, name) for name in model.parameters}


def _derivative(lagrangian: OptimumLagrangian, middle: float, model: Model, name: str) -> float:
    value, size, previous = model.parameters[name], lagrangian.size, math.inf

    def at(changed: float) -> float:
        try:
            return lagrangian(model.with_values(**{name: changed}))
        except OcpError:
            return math.nan

    for share in STEPS:
        step = share * (abs(value) or 1.0)
        up, down = at(value + step), at(value - step)
        second = abs(up - 2 * middle + down)
        if second <= STRAIGHT * abs(up - down) + NOISE * size:
            return (up - down) / (2 * step) if abs(up - down) > ROUNDING * size else 0.0
        if math.isnan(second) or (previous < STRAIGHT * size and second > KINKED * previous):
            break
        previous = second
    return math.nan
