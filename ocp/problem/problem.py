"""A compiled system together with its values: parameters, initial state, bounds and horizon."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, column
from ocp.numerics.piecewise import inside
from ocp.problem.compiled import (
    KEPT_SYSTEMS,
    Cache,
    CompiledSystem,
    compile_system,
    dependence,
    kinks_and_jumps,
)
from ocp.problem.pulses import Pulses
from ocp.problem.run_in import initial_state
from ocp.system.system import System

# Stands for an infinite bound where values across a control's range are only sampled.
WIDE = 1e3


@dataclass(frozen=True, eq=False)
class Limits:
    """Constraints of one kind, as `lower <= left - right <= upper`."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    stated: Array  # the size of a side that is a plain number, else 0

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, values: Array) -> Array:
        """By how much each constraint is broken; negative where it has slack."""
        return np.maximum(self.lower - values, values - self.upper)


class Problem(Cache):
    """Minimise Φ(x(T), q, T) subject to x' = f(x, u, p, t), q = ∫ g(x, u, p, t) dt, bounds on u,
    path constraints h(x, u, p, t) at all times, and terminal constraints on (x(T), q, T).
    The states jump at the `pulses`.

    Φ is the objective times `sign`, so that it is always minimised.
    """

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system, self.horizon = system, system.stated_horizon()
        self.compiled = compile_system(system)
        self.parameters = np.array(list(system.parameters.values()), dtype=float)
        self.sign = -1.0 if system.maximize else 1.0
        self.initial = initial_state(system, self.compiled, self.parameters)  # before any pulse
        self.pulses = Pulses(self.compiled, self.parameters)
        controls = system.controls.values()
        self.lower = np.array([each.min for each in controls], dtype=float)
        self.upper = np.array([each.max for each in controls], dtype=float)
        self.off = np.array([each.off for each in controls], dtype=float)
        self.limits = np.array([each.limits for each in controls], dtype=float).reshape(-1, 2).T
        # A decision is a control that is held for ever.
        self.steps = np.array([np.inf if u.constant else u.step or 0.0 for u in controls], float)
        self.states, self.integrals = len(self.initial), int(self.compiled.symbols.q.numel())
        self.paths, self.terminal = self._limits(path=True), self._limits(path=False)
        self.rates = self.kernel(_rates)  # (x, u, t) to f, g and h

    @property
    def constrained(self) -> bool:
        return bool(self.system.constraints)

    def kernel(self, build: Callable[..., Kernel], *key: Any) -> Kernel:
        """`build(compiled system, *key)`, compiled once, at this problem's parameters."""
        return self.kept(_at_parameters, build, *key)

    def evaluate_ends(self, end: Array) -> tuple[Array, Array]:
        """The totals at (x(T), q, T), and their gradients, one a row."""
        values, gradients = self.kernel(_ends)(end)
        return values, gradients.reshape(*values.shape, -1)

    def kink_values(self, x: Array, u: Array, t: Array) -> Array:
        """What changes sign at each kink of abs, min and max."""
        return self.kernel(_kinks)(x, u, t)[0]

    @cached_property
    def linear(self) -> Mask:
        """The controls that enter H linearly, or with a concave cost. Both favour their bounds."""
        if not len(self.off):
            return np.zeros(0, bool)
        low, high = np.clip([self.lower, self.upper], -WIDE, WIDE)
        trials = low + (high - low) * np.linspace(0.01, 0.99, 15)[:, None]
        curvature = self.kernel(_cost_curvature)(trials, self.initial, np.zeros(1))[0]
        return np.asarray(self.compiled.linear | (curvature < 0).all(axis=0))

    @cached_property
    def _breakpoints(self) -> list[Array]:
        end = self.horizon.max
        times = kinks_and_jumps(self.compiled, self.parameters, 0.0, end)
        return [inside(each, end) for each in times]

    @property
    def kinks(self) -> Array:
        """The times at which the equations are known not to be smooth."""
        return self._breakpoints[0]

    @property
    def jumps(self) -> Array:
        """Those of the kinks at which the equations are not even continuous."""
        return self._breakpoints[1]

    def _limits(self, *, path: bool) -> Limits:
        chosen = {k: each for k, each in self.system.constraints.items() if each.path == path}
        return Limits(
            tuple(chosen),
            np.array([-np.inf if each.relation == "<=" else 0.0 for each in chosen.values()]),
            np.array([np.inf if each.relation == ">=" else 0.0 for each in chosen.values()]),
            self.kernel(_stated, path)(np.zeros(1))[0] if chosen else np.zeros(0),
        )


def _at_parameters(problem: Problem, build: Callable[..., Kernel], *key: Any) -> Kernel:
    return problem.compiled.kept(build, *key).at(problem.parameters)


def _rates(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [s.dynamics, s.integrands, s.paths])


def _ends(compiled: CompiledSystem) -> Kernel:
    totals, end = compiled.totals, compiled.end
    return compiled.kernel([end], [totals, ca.jacobian(totals, end).T])


def _kinks(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [compiled.kinks])


def _stated(compiled: CompiledSystem, path: bool) -> Kernel:
    s = compiled.symbols
    varying = column([s.x, s.u, s.q, s.t])
    sides = [
        [s.total(each.left), s.total(each.right)]
        for each in compiled.system.constraints.values()
        if each.path == path
    ]
    sizes = [sum(ca.fabs(e) for e in pair if not ca.depends_on(e, varying)) for pair in sides]
    return compiled.kernel([s.t], [column(sizes)])


def _cost_curvature(compiled: CompiledSystem) -> Kernel:
    """∂²H/∂u² of each control whose only nonlinear term is a running cost, and 0 for the others."""
    s = compiled.symbols
    weights = ca.jacobian(compiled.decisive, s.q)
    if ca.depends_on(weights, compiled.end):
        return compiled.kernel([s.u, s.x, s.t], [ca.SX.zeros(s.u.numel())])
    curvature = ca.diag(ca.hessian(weights[0, :] @ s.integrands, s.u)[0])
    others = ca.jacobian(column([s.dynamics, s.paths, weights[1:, :] @ s.integrands]), s.u)
    alone = [not dependence(others[:, i], s.u[i]).any() for i in range(s.u.numel())]
    return compiled.kernel([s.u, s.x, s.t], [curvature * ca.DM(alone)])


_latest = threading.local()


def problem_of(system: System) -> Problem:
    """The system's Problem. The last few are kept, since a study solves one model many times."""
    kept: list[Problem] = _latest.__dict__.setdefault("problems", [])
    for problem in reversed(kept):
        if problem.system.is_same(system):
            return problem
    kept[:] = [*kept, Problem(system)][-KEPT_SYSTEMS:]
    return kept[-1]
