"""A system's formulas, compiled once for all values of its parameters, and their kinks in time."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import casadi as ca
import numpy as np

from ocp.expr.tree import JUMPS, TOTALS, Call, Expression, Name, calls, evaluate, names_used
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column
from ocp.problem.symbolic import Kinks, Symbols
from ocp.system.system import System

T = TypeVar("T")

# Systems that stay compiled in each thread. A study alternates between a few passes' and R0's.
KEPT_SYSTEMS = 8
# Samples of the horizon in the search for kinks in time: enough for weekly ones over decades.
SAMPLES = 8192


class Cache:
    """Keeps whatever later stages derive from an object, so that each is built once."""

    def __init__(self) -> None:
        self._kept: dict[Any, Any] = {}

    def kept(self, build: Callable[..., T], *key: Any) -> T:
        """`build(self, *key)`."""
        if (build, key) not in self._kept:
            self._kept[build, key] = build(self, *key)
        return cast(T, self._kept[build, key])


class CompiledSystem(Cache):
    """The symbols and structure that all systems with the same formulas share.

    Only the formulas of `system` may be read from it: its values are those of the first such
    system. Kernels write into buffers of their own, so a CompiledSystem belongs to one thread.
    """

    def __init__(self, system: System, structural: dict[str, float]) -> None:
        super().__init__()
        self.system, self.structural = system, structural
        kinks = Kinks()
        self.symbols = s = Symbols(system, structural, arithmetic=kinks.arithmetic)
        # What changes sign at each kink. One that lies between integrals counts as zero.
        self.kinks = ca.substitute(column(kinks.differences), s.q, 0 * s.q)
        self.end = column([s.x, s.q, s.t])
        # The objective to minimise, then the terminal constraints, then the outcomes.
        self.totals = column(
            [-s.objective if system.maximize else s.objective, s.terminal, s.outcomes]
        )
        self.decisive = self.totals[: 1 + s.terminal.numel()]

    def kernel(self, inputs: list[Symbolic], outputs: list[Symbolic]) -> Kernel:
        return Kernel(inputs, outputs, self.symbols.p)

    @cached_property
    def general(self) -> tuple[Symbolic, Symbolic, list[Symbolic]]:
        """H's terms and the kinks' arguments in the general form of `Kinks`, and its symbols."""
        s, kinks = self.symbols, Kinks(general=True)
        if not self.moving_kinks.any():
            return s.terms, column([]), kinks.symbols
        other = Symbols(self.system, self.structural, arithmetic=kinks.arithmetic)
        theirs = column([other.x, other.u, other.p, other.t, other.q])
        ours = column([s.x, s.u, s.p, s.t, ca.SX.zeros(s.q.numel())])
        both = ca.substitute([other.terms, column(kinks.differences)], [theirs], [ours])
        return both[0], both[1], kinks.symbols

    @cached_property
    def counters(self) -> Mask:
        """The states that act on nothing, once the `structural` zeros are counted."""
        return np.isin(list(self.system.equations), list(self.system.counters(self.structural)))

    @cached_property
    def used_integrals(self) -> list[int]:
        """The integrals that enter the objective or a constraint, and not only an outcome."""
        used = dependence(self.decisive, self.symbols.q).any(axis=0)
        return [int(k) for k in np.flatnonzero(used)]

    @cached_property
    def _control_hessian(self) -> Symbolic:
        """∂²H/∂u², without the integrals that only outcomes use."""
        s = self.symbols
        unused = [s.x.numel() + k for k in range(s.q.numel()) if k not in self.used_integrals]
        idle = column([s.factors[k] for k in unused])
        return ca.hessian(ca.substitute(s.hamiltonian, idle, ca.SX.zeros(idle.numel())), s.u)[0]

    @cached_property
    def linear(self) -> Mask:
        """The controls in which H is linear."""
        hessian = self._control_hessian
        flat = np.array([hessian[i, i].is_zero() for i in range(hessian.size1())], bool)
        return np.asarray(flat & ~self._kinked)

    @cached_property
    def _kinked(self) -> Mask:
        return np.asarray(dependence(self.kinks, self.symbols.u).any(axis=0))

    @cached_property
    def quadratic(self) -> Mask:
        """The controls in which H is at most quadratic."""
        u = self.symbols.u
        higher = np.diagonal(dependence(ca.diag(self._control_hessian), u))
        return np.asarray(~higher & ~self._kinked)

    @cached_property
    def coupled(self) -> bool:
        """Whether the best value of one control depends on another."""
        return bool(ca.triu(self._control_hessian, False).nnz())

    @cached_property
    def moving_kinks(self) -> Mask:
        """The kinks that depend on the states or controls, and not on time alone."""
        point = column([self.symbols.x, self.symbols.u])
        return np.asarray(dependence(self.kinks, point).any(axis=1))

    @cached_property
    def path_controls(self) -> Mask:
        """Which controls each path constraint contains: (constraints, controls)."""
        return dependence(self.symbols.paths, self.symbols.u)


def dependence(outputs: Symbolic, inputs: Symbolic) -> Mask:
    """Whether each of `outputs` contains each of `inputs`."""
    uses = np.zeros((outputs.numel(), inputs.numel()), bool)
    if uses.size:
        uses[tuple(ca.jacobian_sparsity(ca.densify(outputs), inputs).get_triplet())] = True
    return uses


_latest = threading.local()


def compile_system(system: System, structural: dict[str, float] | None = None) -> CompiledSystem:
    """A recent compilation of the same formulas if there is one, or else a new one.

    The `structural` parameters are compiled as numbers, so nothing has a derivative in them. By
    default they are all those whose values decide the form of the problem.
    """
    structural = _structural(system) if structural is None else structural
    tables: list[Mapping[str, Any]] = [
        system.series,
        system.definitions,
        system.equations,
        {name: replace(each, text="") for name, each in system.constraints.items()},
        system.outcomes,
    ]
    tables += [system.pulses, system.initial_decisions]
    key = (
        (system.objective, system.maximize, structural),
        (list(system.parameters), list(system.controls)),
        [list(table.items()) for table in tables],
    )
    kept: list[tuple[Any, CompiledSystem]] = _latest.__dict__.setdefault("models", [])
    compiled = next((each for known, each in kept if known == key), None)
    compiled = compiled or CompiledSystem(system, structural)
    kept[:] = [*(pair for pair in kept if pair[1] is not compiled), (key, compiled)][-KEPT_SYSTEMS:]
    return compiled


def _structural(system: System) -> dict[str, float]:
    """The parameters in an exponent, or in a constant that is zero.

    With c = 0, c*u^2 leaves a control linear, and c*log(x) is defined at x = 0.
    """
    constants = dict(system.parameters)
    deciding: list[Expression] = []

    def visit(expression: Expression) -> float | None:
        """The value of a constant, and None for anything that varies."""
        value = None
        if isinstance(expression, Call):
            parts = [visit(each) for each in expression.arguments]
            if expression.function == "^" and parts[0] is None:
                deciding.extend(expression.arguments[1:] if parts[1] is not None else ())
            elif None not in parts and expression.function not in TOTALS:
                with suppress(ArithmeticError, ValueError):
                    value = evaluate(expression, constants)
        elif not isinstance(expression, Name) or expression.name in constants:
            value = evaluate(expression, constants)
        if value == 0:
            deciding.append(expression)
        return value

    for name, definition in system.definitions.items():
        if (value := visit(definition)) is not None:
            constants[name] = value
    for formula in _integrated(system):
        visit(formula)
    used = names_used(deciding, system.definitions)
    return {name: value for name, value in system.parameters.items() if name in used}


def _integrated(system: System) -> Iterable[Expression]:
    """The formulas in which a zero changes the form. One in a pulse's time does not."""
    sides = [side for each in system.constraints.values() for side in (each.left, each.right)]
    objective = [] if system.objective is None else [system.objective]
    changes = [each for pulse in system.pulses.values() for each in pulse.changes.values()]
    return [*system.equations.values(), *changes, *system.outcomes.values(), *sides, *objective]


def jump_sides(compiled: CompiledSystem) -> list[tuple[str, Symbolic, Symbolic]]:
    """The function and the two arguments of each condition and each remainder in the formulas."""
    entries, exactly = compiled.system.formulas(), compiled.symbols.exactly
    jumps = dict.fromkeys(c for _, formula in entries for c in calls(formula, *JUMPS))
    return [(c.function, exactly(c.arguments[0]), exactly(c.arguments[1])) for c in jumps]


def _switches(compiled: CompiledSystem) -> Kernel:
    """What changes sign at each kink and at each jump in time alone, and the slopes of those."""
    s, jumps = compiled.symbols, []
    for function, a, b in jump_sides(compiled):
        if function == "mod":
            jumps.append(ca.cos(np.pi * ca.floor(a / b)))
        elif function == "==":
            jumps.append(a == b)
        else:  # so that equal sides count as the comparison counts them
            jumps.append(a - b if function in (">", "<=") else b - a)
    kinks = [compiled.kinks[k] for k in np.flatnonzero(~compiled.moving_kinks)]
    timed = [column([e for e in each if ca.depends_on(e, s.t)]) for each in (kinks, jumps)]
    return compiled.kernel([s.t], [*timed, ca.densify(ca.jacobian(column(timed), s.t))])


def kinks_and_jumps(
    compiled: CompiledSystem, parameters: Array, start: float, end: float
) -> tuple[Array, Array]:
    """The times of kinks and of jumps from `start` to `end`, unsorted. Each jump is a kink too."""
    kernel, series = compiled.kept(_switches).at(parameters), compiled.system.series.values()
    rows = [np.array([t for each in series if each.steps == k for t in each.times]) for k in (0, 1)]
    rows = [each[(each > start) & (each < end)] for each in rows]
    if not any(each.size for each in kernel(np.zeros(1))):
        return np.concatenate(rows), rows[1]

    def changes(output: int, known: Array) -> Array:
        """Just after mod wraps round, a condition may hold for less than the samples' spacing."""
        margin = 1e-12 * (end - start)
        beside = [known - margin, known, known + margin]
        grid = np.concatenate([np.linspace(start, end, SAMPLES), *beside])
        return _sign_changes(lambda t: kernel(t[:, None])[output], np.sort(grid))

    # A condition that holds only briefly, as abs(t - 50) < 0.001 does, holds at a turning point.
    known = np.concatenate([*rows, changes(2, np.concatenate(rows))])
    known = np.append(known, changes(1, known))
    jumps = np.append(rows[1], changes(1, known))
    return np.concatenate([rows[0], jumps, changes(0, known)]), jumps


def _sign_changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """The times at which any column of `function(times)` changes sign."""
    above = function(grid) > 0
    where, which = np.nonzero(above[1:] != above[:-1])
    left, right = grid[where], grid[where + 1]
    for _ in range(52 if len(where) else 0):  # bisection, to the last bit
        middle = (left + right) / 2
        same = (function(middle)[np.arange(len(which)), which] > 0) == above[where, which]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
