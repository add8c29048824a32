"""A model's expressions in CasADi, and their evaluation on NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from ocp.model.expressions import (
    ELEMENTARY,
    OPERATORS,
    TIME,
    Arithmetic,
    Call,
    Expression,
    calls,
    evaluate,
)
from ocp.model.model import Model
from ocp.solvers.core.piecewise import Array

Symbolic: TypeAlias = Any  # a casadi.SX

CASADI: Arithmetic = {
    **OPERATORS,
    **{name: getattr(ca, name) for name in ELEMENTARY},
    "number": ca.SX,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
}


def column(entries: Sequence[Symbolic]) -> Symbolic:
    return ca.vertcat(ca.SX(0, 1), *entries)


def symbols(name: str, count: int = 1) -> Symbolic:
    return ca.SX.sym(name, count)


class Kernel:
    """A CasADi function of vectors, applied along the leading axes of arrays."""

    def __init__(self, inputs: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> None:
        packed = ca.densify(column([ca.vec(each) for each in outputs]))
        self._function = ca.Function("kernel", [column(inputs)], [packed])
        self._inputs = [0, *accumulate(each.numel() for each in inputs)]
        self._outputs = [0, *accumulate(each.numel() for each in outputs)]
        self._bound: dict[int, tuple[Array, Array, Any, Any]] = {}

    def _bind(self, count: int) -> tuple[Array, Array, Any, Any]:
        if count not in self._bound:
            if len(self._bound) > 4:  # counts change with the mesh and seldom return
                self._bound.clear()
            given = np.zeros((count, self._inputs[-1]))
            found = np.zeros((count, self._outputs[-1]))
            buffer, run = self._function.map(count).buffer()
            buffer.set_arg(0, given.data)
            buffer.set_res(0, found.data)
            self._bound[count] = given, found, run, buffer
        return self._bound[count]

    def __call__(self, *arrays: Array) -> list[Array]:
        """The first array sets the leading shape; the others broadcast to it."""
        shape = arrays[0].shape[:-1]
        given, found, run, _ = self._bind(math.prod(shape))
        view = given.reshape(*shape, -1)
        for array, start, end in zip(arrays, self._inputs[:-1], self._inputs[1:], strict=True):
            view[..., start:end] = array
        if found.size:
            run()
        result = found.reshape(*shape, self._outputs[-1]).copy()
        return [result[..., a:b] for a, b in zip(self._outputs, self._outputs[1:], strict=False)]


class Symbols:
    """A model as CasADi expressions.

    `dynamics`, `integrands` and `paths` are in (x, u, t). `objective`, `targets` and `outcomes`
    are in (x, q, t) at the final time, q being the integrals. Constraints are `left - right`.
    """

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, Symbolic] | None = None,
        *,
        arithmetic: Arithmetic = CASADI,
    ) -> None:
        self._arithmetic = arithmetic
        self.x = symbols("x", len(model.equations))
        self.u = symbols("u", len(model.controls))
        self.t = symbols("t")
        self.values = dict(parameters or {k: ca.SX(v) for k, v in model.parameters.items()})
        self.values[TIME] = self.t
        self.values |= {name: self.x[i] for i, name in enumerate(model.equations)}
        self.values |= {name: self.u[i] for i, name in enumerate(model.controls)}
        for name, series in model.series.items():
            lines = ca.interpolant("series", "linear", [list(series.times)], list(series.values))
            self.values[name] = lines(self.t)
        for name, definition in model.definitions.items():
            self.values[name] = self.of(definition)

        paths = [each for each in model.constraints.values() if each.path]
        targets = [each for each in model.constraints.values() if not each.path]
        totals = [] if model.objective is None else [model.objective]
        totals += [side for each in targets for side in (each.left, each.right)]
        totals += model.outcomes.values()
        integrals = list(dict.fromkeys(c for each in totals for c in calls(each, "integral")))
        self.q = symbols("q", len(integrals))
        self._totals: dict[Call, Symbolic] = {c: self.q[i] for i, c in enumerate(integrals)}
        self._totals |= {
            c: self.of(c.arguments[0]) for each in totals for c in calls(each, "final")
        }

        self.dynamics = column([self.of(each) for each in model.equations.values()])
        self.integrands = column([self.of(each.arguments[0]) for each in integrals])
        self.paths = column([self.of(each.left) - self.of(each.right) for each in paths])
        self.objective = ca.SX(0) if model.objective is None else self.total(model.objective)
        self.targets = column([self.total(each.left) - self.total(each.right) for each in targets])
        self.outcomes = column([self.total(each) for each in model.outcomes.values()])

    def of(self, expression: Expression) -> Symbolic:
        return evaluate(expression, self.values, self._arithmetic)

    def total(self, expression: Expression) -> Symbolic:
        return evaluate(expression, self.values, self._arithmetic, self._totals)
