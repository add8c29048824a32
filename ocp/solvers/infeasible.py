"""Which constraints cannot be met together.

In the elastic problem, every constraint is loosened by a slack of its own, and the sum of the
relative slacks is minimised. It is solved and verified like any other problem.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np

from ocp.errors import OcpError
from ocp.expr.tree import Call, Expression, Name, Number
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import Answer
from ocp.problem.problem import Problem, problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import ROUGH, replay
from ocp.simulation.trajectory import Trajectory
from ocp.solvers.driver import optimise
from ocp.solvers.optima import replayed, search
from ocp.solvers.task import Task
from ocp.system.parts import Constraint, Control
from ocp.system.system import System
from ocp.verify.verdict import solution

# The elastic problem only has to tell a slack from none: roughly first, then closely.
TOLERANCES = (3e-3, 1e-7)
# Names with a space cannot be the user's.
SLACK = "slack of "
UNIT = "unit slack"
SIDES: tuple[tuple[Literal["<=", ">="], float], ...] = (("<=", 1.0), (">=", -1.0))


class InfeasibleError(OcpError):
    """No schedule was found that meets the constraints."""


def closest_schedule(task: Task, typical: Piecewise) -> list[Piecewise]:
    """The schedule that breaks the constraints least, if one is found.

    Raises InfeasibleError if it is shown to break them. Their sizes are taken under `typical`.
    """
    system, schedules = task.strategy.problem.system, []
    problem = problem_of(_elastic(system, replay(task.strategy.problem, typical, ROUGH)))
    names, count = tuple(problem.system.controls), len(system.controls)
    used = task.strategy.free | (task.strategy.lower != task.strategy.problem.off)
    chosen = (*compress(names, used), *names[count:])
    elastic = replace(task, strategy=Strategy.of(problem, chosen), history=[])
    starts = replayed(elastic, search(elastic, ()))
    for tol in TOLERANCES if starts else ():
        asked = elastic.with_settings(tol=tol, progress=None)
        if (best := optimise(asked, starts).estimate) is None:
            break
        if message := _conflict(system, solution(best, tol, chosen, "collocation"), tol):
            raise InfeasibleError(message)
        schedules = [best.trajectory.controls.components(slice(count))]
    return schedules


def _product(*factors: Expression) -> Expression:
    return Call("*", factors)


def _elastic(system: System, trajectory: Trajectory) -> System:
    """The system with a constant slack for each stated constraint, in units of its size there."""
    problem = trajectory.problem
    names = (*problem.terminal.names, *problem.paths.names)
    sizes = dict(
        zip(
            names, np.append(trajectory.terminal_sizes, trajectory.path_sizes).tolist(), strict=True
        )
    )
    controls, stated = dict(system.controls), system.stated_constraints
    constraints = {name: each for name, each in system.constraints.items() if each.added}
    for name, each in stated.items():
        slack = Name(SLACK + name)
        controls[slack.name] = Control("", 0.0, math.inf, 0.0, None, {}, constant=True)
        for relation, sign in SIDES:
            if each.relation in (relation, "=="):
                right = Call("+", (each.right, _product(Number(sign * sizes[name]), slack)))
                constraints[f"{name} {relation}"] = Constraint(
                    "", each.left, relation, right, each.path
                )
    # Errors are relative to the objective's terms that are not constants, so its 1 is a decision.
    controls[UNIT] = Control("", 1.0, 1.0, 1.0, None, {}, constant=True)
    objective = Call("+", (Name(UNIT), *(Name(SLACK + name) for name in stated)))
    return replace(
        system,
        controls=controls,
        constraints=constraints,
        objective=objective,
        maximize=False,
        outcomes={},
    )


def _conflict(system: System, closest: Answer, tol: float) -> str:
    """What the elastic problem's solution shows cannot be met. Empty if it shows nothing."""
    evidence, needed = closest.evidence, closest.objective - 1
    if evidence is None:
        return ""
    doubt = tol + evidence.replay_gap + evidence.pontryagin_gap + evidence.constraint_violation
    if not needed > 10 * doubt * closest.objective:
        return ""
    assert closest.trajectory is not None
    levels = closest.trajectory.controls.first[len(system.controls) : -1].tolist()
    slacks = dict(zip(system.stated_constraints, levels, strict=True))
    missed = {name: slack for name, slack in slacks.items() if slack > 1e-2 * needed}
    # A constraint that is met, but stands in the way of another, has a price.
    active = {key[:-3] for key, each in closest.constraints.items() if each.shadow_price != 0}
    names = [name for name in slacks if name in missed or name in active]
    misses = " and ".join(f'"{name}" by {_percent(slack)}' for name, slack in missed.items())
    return (
        f"{_listed(system, names)} cannot be met{' together' if len(names) > 1 else ''}: the "
        f"closest schedule found misses {misses}. Loosen a limit, or allow more control or time."
    )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"


def check_start(problem: Problem, tolerance: float) -> None:
    """Raises InfeasibleError if the initial values break a constraint on the states alone."""
    paths = problem.paths
    if problem.pulses.setting.any() or (problem.pulses.times(problem.off) == 0).any():
        return  # a pulse may come at once
    excess = paths.excess(problem.rates(problem.initial, problem.off, np.zeros(1))[2])
    broken = [
        name
        for i, name in enumerate(paths.names)
        if excess[i] > tolerance * (paths.stated[i] or np.abs(problem.initial).max())
        and not problem.compiled.path_controls[i].any()
    ]
    if broken:
        listed = _listed(problem.system, broken)
        raise InfeasibleError(f"{listed} cannot be met: the initial values already break it.")


def unavoidable(system: System, answer: Answer) -> str:
    """The constraints broken by a strategy that has nothing to choose."""
    broken = [name for name, each in answer.constraints.items() if not each.satisfied]
    return f"{_listed(system, broken)} cannot be met without a control to choose."


def _listed(system: System, names: list[str]) -> str:
    return " and ".join(f'"{name}" ({system.constraints[name].text})' for name in names)
