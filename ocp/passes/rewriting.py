"""Edits of a checked model. New names hold a space, so that they cannot be the user's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ocp.expr.tree import Call, Expression
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.numerics.kernel import Kernel, column
from ocp.problem.compiled import CompiledModel
from ocp.problem.problem import problem_of
from ocp.problem.replay import without_control
from ocp.problem.strategy import Strategy
from ocp.problem.trajectory import Trajectory
from ocp.solvers.search.grid import horizons


def minus(a: Expression, b: Expression) -> Expression:
    return Call("+", (a, Call("neg", (b,))))


def with_control(model: Model, name: str, **changes: Any) -> Model:
    return replace(
        model, controls={**model.controls, name: replace(model.controls[name], **changes)}
    )


def mapped(model: Model, change: Callable[[Expression], Expression]) -> Model:
    """The model with `change` made to every formula that can hold a total or a timed control."""
    return replace(
        model,
        definitions={name: change(each) for name, each in model.definitions.items()},
        equations={name: change(each) for name, each in model.equations.items()},
        outcomes={name: change(each) for name, each in model.outcomes.items()},
        constraints={
            name: replace(each, left=change(each.left), right=change(each.right))
            for name, each in model.constraints.items()
        },
        objective=model.objective and change(model.objective),
    )


def _of_time(compiled: CompiledModel, *formulas: Expression) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.t], [column([s.exactly(each) for each in formulas])])


def values(model: Model, formulas: Sequence[Expression], times: Array) -> Array:
    """Formulas of time at `times`, on a new last axis."""
    return problem_of(model).kernel(_of_time, *formulas)(times[..., None])[0]


def uncontrolled(model: Model) -> Trajectory | None:
    problem = problem_of(model)
    with suppress(DivergedError):
        run = without_control(problem, horizons(Strategy.of(problem, ()))[-1])
        return run if math.isfinite(run.objective) else None
    return None
