"""A model's own expressions as Pyomo.DAE components. Only a run-in comes from CasADi."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from ocp.errors import NotApplicableError
from ocp.expr.functions import arithmetic_from
from ocp.expr.tree import (
    COMPARISONS,
    HORIZON,
    TIME,
    Call,
    Expression,
    Name,
    calls,
    evaluate,
    minus,
    to_text,
    walk,
    written_out,
)
from ocp.problem.problem import problem_of
from ocp.system.parts import Constraint, Series
from ocp.system.system import System

Term: TypeAlias = Any  # a Pyomo expression, or a number
PyomoModel: TypeAlias = Any  # a pyomo.environ.ConcreteModel

# An .nl file repeats a definition at every use, so nested ones grow exponentially. At this many
# operations a node, a solve takes minutes.
MAX_OPERATIONS = 50_000


def _plain(*terms: Term) -> bool:
    return all(isinstance(each, int | float) for each in terms)


# CasADi's reader of .nl files knows abs, but neither min, max nor if.
PYOMO = arithmetic_from(
    pyo,
    {
        "^": lambda a, b: math.pow(a, b) if _plain(a, b) else operator.pow(a, b),
        "abs": abs,
        "min": lambda a, b: min(a, b) if _plain(a, b) else (a + b - abs(a - b)) / 2,
        "max": lambda a, b: max(a, b) if _plain(a, b) else (a + b + abs(a - b)) / 2,
    },
)


@dataclass(frozen=True)
class Frame:
    """What each point of a ContinuousSet stands for.

    `pace` is d(time)/d(point). `near` is a plain time in the same straight piece of every series.
    `start` gives the first value of "x", "q", "dx" or "dq" for a state or an integral.
    """

    time: Callable[[PyomoModel, float], Term]
    pace: Callable[[PyomoModel, float], Term]
    near: Callable[[float], float]
    control: Callable[[PyomoModel, str, float], Term]
    start: Callable[[str, Any, float], float] = lambda *_: 0.0


def add_equations(m: PyomoModel, system: System, frame: Frame) -> None:
    """Give `m`, which has the ContinuousSet `t`, the states, equations, constraints and objective.

    Each integral is a state `q`, since Pyomo.DAE's Integral only knows the trapezoid rule. They
    are numbered as they appear in the objective, and then in the constraints.
    """
    initial = dict(zip(system.equations, problem_of(system).initial.tolist(), strict=True))
    system, jumps = _without_jumps(system)
    assert system.objective is not None
    objective, first, last = system.objective, m.t.first(), m.t.last()
    paths = {name: each for name, each in system.constraints.items() if each.path}
    targets = {name: each for name, each in system.constraints.items() if not each.path}
    totals = [objective, *(side for each in targets.values() for side in (each.left, each.right))]
    integrals = list(dict.fromkeys(c for each in totals for c in calls(each, "integral")))
    sides = [side for each in paths.values() for side in (each.left, each.right)]
    _check_size(system, [*system.equations.values(), *totals, *sides])

    m.states = states = pyo.Set(initialize=list(system.equations))
    m.totals = numbers = pyo.Set(initialize=range(len(integrals)), dimen=1)

    def start(variable: str) -> Callable[[PyomoModel, object, float], float]:
        """A rule, which Pyomo also calls at each point that discretising adds."""
        return lambda _, key, point: frame.start(variable, key, point)

    m.x = pyo.Var(states, m.t, initialize=start("x"))
    m.q = pyo.Var(numbers, m.t, initialize=start("q"))
    m.dx = DerivativeVar(m.x, wrt=m.t, initialize=start("dx"))
    m.dq = DerivativeVar(m.q, wrt=m.t, initialize=start("dq"))
    for name, value in initial.items():
        m.x[name, first].fix(value)
    for k in numbers:
        m.q[k, first].fix(0.0)

    # Rules get the block as an argument, so that a clone refers to its own variables.
    @cache
    def names(block: PyomoModel, point: float) -> Mapping[str, Term]:
        time = frame.time(block, point)
        meanings = {**system.parameters, TIME: time}
        if system.names_free_horizon:
            meanings[HORIZON] = frame.time(block, last)
        meanings |= {name: block.x[name, point] for name in system.equations}
        meanings |= {name: frame.control(block, name, point) for name in system.controls}
        meanings |= {
            k: _on_line(each, time, frame.near(point)) for k, each in system.series.items()
        }
        if jumps:
            near = {TIME: frame.near(point), **system.parameters}
            near |= {name: each.at(near[TIME]) for name, each in system.series.items()}
            meanings |= {name: _term(each, near) for name, each in jumps.items()}
        for name, definition in system.definitions.items():
            meanings[name] = _term(definition, meanings)
        return meanings

    def at(block: PyomoModel, expression: Expression, point: float) -> Term:
        return _term(expression, names(block, point))

    def total(block: PyomoModel, expression: Expression) -> Term:
        known: dict[Call, Term] = {call: block.q[k, last] for k, call in enumerate(integrals)}
        known |= {c: at(block, c.arguments[0], last) for c in calls(expression, "final")}
        return _term(expression, names(block, last), known)

    def equation(block: PyomoModel, name: str, point: float) -> Term:
        rate = at(block, system.equations[name], point)
        return 0.0, block.dx[name, point] - frame.pace(block, point) * rate, 0.0

    def quadrature(block: PyomoModel, k: int, point: float) -> Term:
        rate = at(block, integrals[k].arguments[0], point)
        return 0.0, block.dq[k, point] - frame.pace(block, point) * rate, 0.0

    def path(block: PyomoModel, name: str, point: float) -> Term:
        each = paths[name]
        return _relation(each, at(block, each.left, point) - at(block, each.right, point))

    def target(block: PyomoModel, name: str) -> Term:
        each = targets[name]
        return _relation(each, total(block, each.left) - total(block, each.right))

    m.equations = pyo.Constraint(states, m.t, rule=equation)
    m.integrals = pyo.Constraint(numbers, m.t, rule=quadrature)
    m.paths = pyo.Constraint(list(paths), m.t, rule=path)
    m.targets = pyo.Constraint(list(targets), rule=target)
    sense = pyo.maximize if system.maximize else pyo.minimize
    m.objective = pyo.Objective(expr=total(m, objective), sense=sense)


def _term(
    expression: Expression, names: Mapping[str, Term], totals: Mapping[Call, Term] | None = None
) -> Term:
    try:
        return evaluate(expression, names, PYOMO, totals)
    except (ArithmeticError, ValueError) as error:  # plain numbers are evaluated at once
        raise NotApplicableError(
            "Pyomo does not apply: a term of the equations is infinite or undefined at some time, "
            "whatever the states are. Use collocation."
        ) from error


def _on_line(series: Series, time: Term, near: float) -> Term:
    """The series at `time`, on the straight piece that holds the plain time `near`."""
    if series.steps:
        return series.at(near)
    times, values = series.times, series.values
    k = int(np.clip(np.searchsorted(times, near), 1, len(times) - 1))
    slope = (values[k] - values[k - 1]) / (times[k] - times[k - 1])
    return values[k - 1] + slope * (time - times[k - 1])


def _without_jumps(system: System) -> tuple[System, dict[str, Expression]]:
    """The system with a name for each condition and count of whole periods, and their formulas.

    Those are plain numbers within a piece, so Pyomo never sees a jump.
    """
    jumps: dict[str, Expression] = {}

    def named(formula: Expression) -> Name:
        jumps[name := f"jump {to_text(formula)}"] = written_out(formula, system.definitions)
        return Name(name)

    def rewritten(node: Expression) -> Expression:
        if not isinstance(node, Call):
            return node
        if node.function in COMPARISONS:
            return named(node)
        arguments = tuple(map(rewritten, node.arguments))
        if node.function != "mod":
            return Call(node.function, arguments)
        periods = named(Call("/", (minus(node.arguments[0], node), node.arguments[1])))
        return minus(arguments[0], Call("*", (periods, arguments[1])))

    return system.mapped(rewritten), jumps


def _check_size(system: System, used: list[Expression]) -> None:
    """Raises NotApplicableError if the `used` formulas are too long once written out."""
    sizes: dict[str, int] = {}

    def size(expression: Expression) -> int:
        return sum(sizes.get(n.name, 1) if isinstance(n, Name) else 1 for n in walk(expression))

    for name, definition in system.definitions.items():
        sizes[name] = size(definition)
    if sum(map(size, used)) > MAX_OPERATIONS:
        raise NotApplicableError(
            "Pyomo does not apply: with every definition written out, the equations have more "
            f"than {MAX_OPERATIONS} operations. Use collocation."
        )


def _relation(constraint: Constraint, difference: Term) -> Term:
    """What a Pyomo rule returns for the constraint, given left − right as `difference`."""
    relation = constraint.relation
    if _plain(difference):  # nothing that is optimised enters it
        met = {"<=": difference <= 0, ">=": difference >= 0, "==": difference == 0}[relation]
        return pyo.Constraint.Skip if met else pyo.Constraint.Infeasible
    return None if relation == "<=" else 0.0, difference, None if relation == ">=" else 0.0
