"""Which constraints cannot be met together.

Every constraint is loosened by a slack of its own, and the sum of the relative slacks is
minimised. That is again an optimal-control problem, and is solved and verified like any other.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.model.expressions import Call, Expression, Name, Number
from ocp.model.model import Model
from ocp.model.parts import Constraint, Control
from ocp.solvers.replay import Course
from ocp.solvers.solution import Solution

# The loosened problem only has to tell a slack from none.
TOLERANCE = 1e-6
NEEDED = 1e-5
# Names with a space cannot be the user's.
SLACK = "slack of "


def _product(*factors: Expression) -> Expression:
    return Call("*", factors)


def loosened(model: Model, course: Course) -> Model:
    """The model with a constant slack for each constraint, in units of its size along `course`."""
    problem = course.problem
    names = (*problem.targets.names, *problem.paths.names)
    sizes = dict(
        zip(names, np.append(course.target_sizes, course.path_sizes).tolist(), strict=True)
    )
    controls, constraints = dict(model.controls), {}
    means: list[Expression] = []
    for name, each in model.constraints.items():
        slack = Name(SLACK + name)
        period = min(2 * problem.horizon.max, 1e300)
        controls[slack.name] = Control("", 0.0, math.inf, 0.0, period, {})
        means.append(Call("/", (Call("integral", (slack,)), Call("final", (Name("t"),)))))
        amount = slack if each.path else means[-1]
        for relation, sign in (("<=", 1.0), (">=", -1.0)):
            if each.relation in (relation, "=="):
                right = Call("+", (each.right, _product(Number(sign * sizes[name]), amount)))
                kind = "<=" if sign > 0 else ">="
                constraints[f"{name} {relation}"] = Constraint(
                    "", each.left, kind, right, each.path
                )  # type: ignore[arg-type]
    objective = Call("+", (Number(1.0), *means))
    return replace(
        model,
        controls=controls,
        constraints=constraints,
        objective=objective,
        maximize=False,
        outcomes={},
    )


def conflict(model: Model, closest: Solution) -> str:
    """What the loosened problem's solution says cannot be met. Empty if all can."""
    if closest.objective - 1 < NEEDED:
        return ""
    involved = dict.fromkeys(
        key.rsplit(" ", 1)[0]
        for key, report in closest.constraints.items()
        if report.binding and abs(report.shadow_price) > 0
    )
    slacks = {name: float(closest.control(SLACK + name)(0.0)) for name in model.constraints}
    missed = [name for name, slack in slacks.items() if slack > NEEDED / len(slacks)]
    return describe(
        model, list(dict.fromkeys([*missed, *involved])), {n: slacks[n] for n in missed}
    )


def describe(model: Model, names: list[str], misses: dict[str, float]) -> str:
    listed = " and ".join(f'"{name}" ({model.constraints[name].text})' for name in names)
    closest = ", ".join(f'"{name}" by {100 * miss:.3g}%' for name, miss in misses.items())
    together = " together" if len(names) > 1 else ""
    return (
        f"{listed} cannot be met{together}: the closest schedule that was found misses {closest}. "
        "Loosen a limit, or allow more controls or time."
    )
