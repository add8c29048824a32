"""What the model predicts, without control, for each row of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.analysis.fitting.unknowns import Unknown
from ocp.analysis.values import following
from ocp.expr.tree import Call, evaluate
from ocp.model.model import Model
from ocp.model.observations import Observations
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import APART, Piecewise, Quadrature
from ocp.passes.pipeline import RTOL
from ocp.problem.compiled import dependence
from ocp.problem.problem import problem_of
from ocp.problem.symbolic import CASADI
from ocp.results.populations import check_states
from ocp.simulation.derivatives import DEPTH, Alike, Derivatives, Inputs, Steppers
from ocp.simulation.replay import replay
from ocp.system.parts import Horizon
from ocp.system.system import System


class Predictions:
    """The predictions and spreads of `data`, at the coordinates z of the unknowns.

    `timing` has the place in [fit] of each value that sets the time of a jump. Blocks that are
    alike are compiled once if they are given the same `steppers`.
    """

    def __init__(
        self,
        model: Model,
        unknowns: Sequence[Unknown],
        data: Mapping[str, Observations],
        steppers: Steppers | None = None,
    ) -> None:
        z, system = symbols("z", len(unknowns)), _observed_system(model)
        own = z[: len(model.fit)]  # the spreads that follow do not enter the equations
        given = {each.name: each.value(z[i], ca) for i, each in enumerate(unknowns)}
        values = following(model, given, CASADI)

        def inputs(values: Mapping[str, Symbolic]) -> Inputs:
            tables = system.parameters, system.controls, system.equations
            return Inputs(own, *(column([values[name] for name in each]) for each in tables))

        self._inputs, alike = inputs(values), None
        if steppers is not None:
            known = [k for k in model.parameters if not ca.depends_on(ca.SX(values[k]), z)]
            constants = symbols("known", len(known))
            general = following(
                model, given | {k: constants[i] for i, k in enumerate(known)}, CASADI
            )
            numbers = np.array([model.parameters[name] for name in known])
            alike = Alike(inputs(general), constants, numbers, steppers)
        self._times = [np.array(series.times) for series in data.values()]
        times = np.unique(np.concatenate([[0.0], *self._times]))
        counts = {i: series for i, series in enumerate(data.values()) if series.incidence}
        self._course = course = Derivatives(
            system, self._inputs, [series.formula for series in counts.values()], times, alike
        )
        self.end, self.timing = float(times[-1]), course.timing
        self._states, self._own = len(system.equations), len(model.fit)
        self._integral_of = {i: self._states + k for k, i in enumerate(counts)}
        least = [min((abs(y) for y in each.values if y), default=1.0) for each in counts.values()]
        self._count_floors = DEPTH * np.array(least)

        formulas = course.of([series.formula for series in data.values()])
        gradients = ca.jacobian(formulas, column([course.x, own])).T
        self._observed = Kernel([course.x, own, course.t], [formulas, gradients])
        estimated = {each.series: given[each.name] for each in unknowns}
        spreads = column(
            [
                evaluate(series.spread, values, CASADI) if series.spread else estimated.get(name, 1)
                for name, series in data.items()
            ]
        )
        self._spreads = Kernel([z], [spreads, ca.jacobian(spreads, z).T])

    def __call__(self, z: Array, rtol: float, *, derivatives: bool = False) -> list[Array] | None:
        """For each series, a column of predictions; with `derivatives`, one more for each [fit].

        A row at the time of a pulse sees the states after it. None if there is no solution.
        """
        n, own = self._states, z[: self._own]
        if (path := self._course(own, rtol, self._count_floors, derivatives=derivatives)) is None:
            return None
        (breaks, y), predicted = path, []
        for i, times in enumerate(self._times):
            rows = np.searchsorted(breaks, times)
            if i in self._integral_of:
                pieces = y[1 : rows[-1] + 1, :, self._integral_of[i]]
                # A first row at t = 0 has no piece. It is always a missing observation.
                predicted.append(np.add.reduceat(pieces, np.append(0, rows[:-1])))
                continue
            values, gradients = self._observed(y[rows, 0, :n], own, times[:, None])
            predicted.append(values[:, [i]])
            if derivatives:
                gradient = gradients.reshape(len(rows), len(self._times), -1)[:, i]
                total = np.einsum("tps,ts->tp", y[rows, 1:, :n], gradient[:, :n]) + gradient[:, n:]
                predicted[-1] = np.hstack([predicted[-1], total])
        return predicted

    def spreads(self, z: Array) -> tuple[Array, Array]:
        """Each series' spread, and its gradient as a row."""
        values, gradients = self._spreads(z)
        return values, gradients.reshape(len(values), len(z))

    def rate_sensitivities(self) -> Callable[[Array], Array]:
        """A function of z: how much a unit step in each entry of [fit] changes the model's rates.

        The rates are the entries of the Jacobian at the initial state, at times across the data.
        The result is NaN for an entry that is not in the equations, or that sets an initial value.
        """
        course, own, start = self._course, self._inputs.variables, self._inputs.initial
        rates = column(ca.jacobian(course.rates, course.x).nonzeros())
        changes = ca.horzsplit(ca.substitute(ca.jacobian(rates, own), course.x, start))
        kernel = Kernel([course.t, own], [column([*map(ca.norm_inf, changes)])])
        acts = dependence(course.rates, own).any(axis=0) & ~dependence(start, own).any(axis=0)
        times = self.end * np.linspace(0.01, 0.99, 7)[:, None]
        return lambda z: np.where(acts, kernel(times, z[: self._own])[0].max(axis=0), np.nan)


class HeldPredictions(Predictions):
    """Predictions as a function of the `free` unknowns alone, with the others as in `held`."""

    def __init__(self, predictions: Predictions, held: Array, free: Mask) -> None:
        self._all, self._held, self._free = predictions, held, np.flatnonzero(free)
        self._fitted = self._free[self._free < predictions._own]
        self.end = predictions.end
        self.timing = np.flatnonzero(np.isin(self._free, predictions.timing)).tolist()

    def _with_held(self, z: Array) -> Array:
        whole = self._held.copy()
        whole[self._free] = z
        return whole

    def __call__(self, z: Array, rtol: float, *, derivatives: bool = False) -> list[Array] | None:
        predicted = self._all(self._with_held(z), rtol, derivatives=derivatives)
        if predicted is None or not derivatives:
            return predicted
        return [each[:, np.append(0, 1 + self._fitted)] for each in predicted]

    def spreads(self, z: Array) -> tuple[Array, Array]:
        values, gradients = self._all.spreads(self._with_held(z))
        return values, gradients[:, self._free]

    def rate_sensitivities(self) -> Callable[[Array], Array]:
        sensitivities = self._all.rate_sensitivities()
        return lambda z: sensitivities(self._with_held(z))[self._fitted]


class JoinedPredictions(Predictions):
    """The predictions of all the `series`, from blocks' own, the places of their unknowns and the
    names of their series. Derivatives are taken block by block, and so are not given here."""

    def __init__(
        self, parts: Sequence[tuple[Predictions, Indices, Iterable[str]]], series: Iterable[str]
    ) -> None:
        self._parts = [(predictions, places) for predictions, places, _ in parts]
        rows = {name: k for k, name in enumerate(name for *_, own in parts for name in own)}
        self._order = [rows[name] for name in series]
        self.end = max(each.end for each, _ in self._parts)
        self.timing = sorted({int(places[k]) for each, places in self._parts for k in each.timing})

    def __call__(self, z: Array, rtol: float, *, derivatives: bool = False) -> list[Array] | None:
        assert not derivatives
        predicted = []
        for predictions, places in self._parts:
            if (own := predictions(z[places], rtol)) is None:
                return None
            predicted += own
        return [predicted[k] for k in self._order]

    def spreads(self, z: Array) -> tuple[Array, Array]:
        values = np.concatenate([each.spreads(z[places])[0] for each, places in self._parts])
        return values[self._order], np.zeros((len(values), 0))


def _observed_system(model: Model) -> System:
    """The model's system up to its last observation, with no totals but those of the data."""
    end = max(series.times[-1] for series in model.data.values())
    totals = {n: Call("integral", (s.formula,)) for n, s in model.data.items() if s.incidence}
    return replace(
        model.system, horizon=Horizon(end, end), objective=None, constraints={}, outcomes=totals
    )


def replayed(fitted: Model) -> list[Array]:
    """The prediction for each row of each series, by LSODA. Raises DivergedError if there is none.

    A fit in which a population goes negative is refused, as any other run is.
    """
    problem = problem_of(_observed_system(fitted))
    end, s = problem.horizon.max, problem.compiled.symbols
    trajectory = replay(problem, Piecewise.constant(end, problem.off), RTOL)
    states = trajectory.states
    check_states(fitted, states.breaks, states(states.breaks)[:, : problem.states])
    formulas = column([s.exactly(series.formula) for series in fitted.data.values()])
    kernel = problem.compiled.kernel([s.x, s.u, s.t], [formulas]).at(problem.parameters)
    points = Quadrature(np.unique(np.r_[states.breaks, *(e.times for e in fitted.data.values())]))
    counts, predicted = points.pieces(kernel(points(states), problem.off, points.times)[0]), []
    for index, series in enumerate(fitted.data.values()):
        times = np.array(series.times)
        if series.incidence:
            rows = np.searchsorted(times, points.breaks[1:])
            predicted.append(
                np.bincount(rows, counts[:, index], len(times))[: len(times)].astype(float)
            )
        else:
            x = states(times, states.piece(times + APART * end))  # after any pulse at that time
            x[times == end] = trajectory.end[: problem.states]
            predicted.append(kernel(x, problem.off, times[:, None])[0][:, index])
    return predicted
