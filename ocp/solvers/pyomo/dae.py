"""A second transcription, by Pyomo.DAE's Radau collocation.

The equations, their discretisation, the integrals, the constraints and the objective are Pyomo's.
From collocation it borrows the start, the scaling and the mesh, with its arcs and periods.

Pyomo.DAE rounds its points to six decimals, which would ruin a short interval. So its
ContinuousSet counts intervals, and each equation is multiplied by its interval's width.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ocp.numerics.arrays import Array, positive
from ocp.numerics.ipopt import PrimalDual
from ocp.numerics.mesh import Mesh
from ocp.numerics.program import Affine
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.strategy import Strategy, from_nodes
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.solvers.collocation.path_limits import PathLimits
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE, state_sizes
from ocp.solvers.collocation.variables import Clock, Variables, controls_at_nodes
from ocp.solvers.pyomo.equations import Frame, PyomoModel, Term, add_equations
from ocp.solvers.pyomo.program import COLD, NlProgram
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate

# Pyomo finds its differentiation matrix from monomials, and loses a digit with each degree: its
# rows sum to 2e-11 at this one, and to 1e-9 at degree 9.
MAX_DEGREE = 7
# Pyomo builds each node in Python: beyond this many state values, a solve takes minutes.
MAX_VALUES = 60_000
# An integral worth less than this share of its total need not be accurate relative to itself.
NEGLIGIBLE = 1e-3


def collocate(task: Task, mesh: Mesh, guess: Candidate, tol: float) -> Candidate:
    """The optimum of Pyomo's transcription on `mesh`, which it gives one degree throughout."""
    degree = min(mesh.degrees.max(), MAX_DEGREE)
    mesh = mesh.halved(mesh.degrees > degree)
    mesh = replace(mesh, degrees=np.full(len(mesh), degree))
    if len(mesh.times) * task.strategy.problem.states > MAX_VALUES:
        return replace(guess, failure="the mesh is too large for Pyomo")
    transcription = DaeTranscription(task.strategy, mesh, guess)
    program, options = transcription.program, {**COLD, "tol": max(tol / 100, 1e-12)}
    return transcription.read(task.ipopt(program, program.start, options, task.overdue))


class DaeTranscription:
    """One strategy on a mesh of one degree. `m.v` holds the controls and the times that move."""

    def __init__(self, strategy: Strategy, mesh: Mesh, guess: Candidate) -> None:
        self.strategy, self.mesh, self.guess = strategy, mesh, guess
        system, variables = strategy.problem.system, Variables()
        u = mesh.sample(guess.trajectory.controls)
        sizes = strategy.sizes(abs(u).max(axis=0))
        self.u = controls_at_nodes(variables, strategy, mesh, u, sizes)
        self.clock = Clock(variables, strategy, mesh, stretch=False)
        hulls = self._hulls(variables, u)
        start, lower, upper = variables.arrays().tolist()
        places, columns = mesh.interval + mesh.position, list(system.controls)

        def node(point: float) -> int:
            return int(np.searchsorted(places, point - 1e-5))

        self.m = m = pyo.ConcreteModel()
        m.t = ContinuousSet(initialize=range(len(mesh) + 1))
        m.v = pyo.Var(
            range(len(start)),
            initialize=lambda _, i: start[i],
            bounds=lambda _, i: (lower[i], upper[i]),
        )
        frame = Frame(
            time=lambda m, point: _linear(m, self.clock.times, node(point)),
            pace=lambda m, point: _linear(m, self.clock.widths, node(point)),
            near=lambda point: mesh.middles[mesh.interval[node(point)]],
            control=lambda m, name, point: _linear(m, self.u, node(point), columns.index(name)),
        )
        add_equations(m, system, frame)
        pyo.TransformationFactory("dae.collocation").apply_to(
            m, nfe=len(mesh), ncp=int(mesh.degrees[0]), scheme="LAGRANGE-RADAU"
        )
        for component in (m.equations, m.integrals, m.paths):
            for (_, point), constraint in component.items():
                if point == 0:  # the initial time is not a Radau point
                    constraint.deactivate()
        paths = self._table(m.paths, strategy.problem.paths.names)
        for row, terms in hulls.items():
            if (each := paths[row]) is not None:
                each.set_value((0.0, each.body + sum(w * m.v[i] for i, w in terms), 0.0))
        self.numbers = list(m.totals)
        self._targets = list(map(dict(m.targets.items()).get, strategy.problem.terminal.names))
        self.program = NlProgram(m, self._started(np.array(start)))

    def _hulls(self, variables: Variables, u: Array) -> dict[int, list[tuple[int, float]]]:
        """The terms that equate each path constraint with a polynomial within its limits."""
        mesh, trajectory, problem = self.mesh, self.guess.trajectory, self.strategy.problem
        by_row: dict[int, list[tuple[int, float]]] = {}
        sizes = trajectory.path_sizes
        values = problem.rates(mesh.sample(trajectory.states), u, mesh.times[:, None])[2] / sizes
        rows = np.arange(values.size).reshape(values.shape)
        for part in PathLimits(variables, self.strategy, mesh, values).terms(rows):
            for row, index, weight in zip(*(each.tolist() for each in part), strict=True):
                by_row.setdefault(row, []).append((index, weight * float(sizes[row % len(sizes)])))
        return by_row

    def _table(self, component: Any, keys: Iterable[object]) -> list[Any]:
        """A component's entries, or None, in the order of an array of shape (nodes, keys)."""
        entries = dict(component.items())
        return [entries.get((key, point)) for point in list(self.m.t)[1:] for key in keys]

    def _started(self, v: Array) -> dict[int, float]:
        """The size of each variable and constraint by id, once the variables hold the guess."""
        m, mesh, guess, problem = self.m, self.mesh, self.guess, self.strategy.problem
        trajectory, count = guess.trajectory, len(self.numbers)
        x, widths = mesh.sample(trajectory.states), mesh.widths[mesh.interval, None]
        dx = mesh.sample(mesh.interpolate(x, problem.initial).derivative())
        dq = problem.rates(x, self.u(v), mesh.times[:, None])[1][:, :count]
        q = np.cumsum(dq * mesh.durations[:, None], axis=0)
        x_sizes = state_sizes(self.strategy, mesh, x, self.u(v), guess.floors)
        q_sizes = np.broadcast_to(_integral_sizes(trajectory)[:count], q.shape)

        sizes = {id(m.objective): trajectory.objective_size / OBJECTIVE_SIZE}

        def scale(entries: Iterable[Any], by: Array) -> None:
            sizes.update(zip(map(id, entries), by.ravel().tolist(), strict=True))

        for keys, size, values, constraints in (
            (
                problem.system.equations,
                x_sizes,
                ((m.x, x), (m.dx, dx * widths)),
                (m.equations, "dx"),
            ),
            (self.numbers, q_sizes, ((m.q, q), (m.dq, dq * widths)), (m.integrals, "dq")),
        ):
            for variable, start in values:
                entries = self._table(variable, keys)
                for entry, value in zip(entries, start.ravel().tolist(), strict=True):
                    entry.set_value(value)
                scale(entries, size)
            own, derivative = constraints
            for component in (own, m.component(f"{derivative}_disc_eq")):
                scale(self._table(component, keys), size / mesh.weights[:, None])
        scale(self._table(m.paths, problem.paths.names), np.tile(trajectory.path_sizes, len(x)))
        scale(self._targets, trajectory.terminal_sizes)
        return sizes

    def read(self, point: PrimalDual) -> Candidate:
        """The trajectories that a point of the program stands for."""
        m, mesh, strategy, program = self.m, self.mesh, self.strategy, self.program
        problem, count = strategy.problem, len(mesh.times)
        # An interior-point method stops just short of the bounds that are active.
        v, bound_multipliers = point.variables, point.bound_multipliers
        bound = np.where(bound_multipliers > 0, program.upper, program.lower)
        v = np.where(np.abs(bound - v) < np.minimum(np.abs(bound_multipliers), 1e-5), bound, v)
        duals = program.load(v, point.multipliers)

        def dual(entries: Iterable[Any]) -> Array:
            return np.array([duals.get(id(each), 0.0) for each in entries])

        v = np.array([each.value for each in m.v.values()], float)
        if self.clock.moves:
            breaks = self.clock.breaks(v)
            breaks[-1] = np.clip(breaks[-1], problem.horizon.min, problem.horizon.max)
            mesh = replace(mesh, breaks=breaks)
        names, t = problem.system.equations, mesh.times[:, None]
        x = np.array([each.value for each in self._table(m.x, names)]).reshape(count, -1)
        u = np.clip(self.u(v), strategy.lower, strategy.upper)
        costates = -dual(self._table(m.equations, names)).reshape(x.shape) / mesh.weights[:, None]
        masses = dual(self._table(m.paths, problem.paths.names)).reshape(count, -1)
        densities = masses / mesh.durations[:, None]
        multipliers = Multipliers(dual(self._targets), mesh.interpolate(densities))

        # Integrals that only outcomes use come last, and are not in the Pyomo model.
        integrands = problem.rates(x, u, t)[1]
        q = mesh.durations @ integrands
        q[self.numbers] = [m.q[k, len(mesh)].value for k in self.numbers]
        states, end = mesh.interpolate(x, problem.initial), np.hstack([x[-1], q, mesh.horizon])
        controls = self.guess.trajectory.controls
        trajectory = Trajectory(problem, controls, states, end, mesh.durations @ abs(integrands))
        failure = "" if point.converged else f"IPOPT stopped with {point.status}"
        if not failure:
            own = problem.sign * pyo.value(m.objective)
            if not abs(own - trajectory.objective) <= 1e-10 * trajectory.objective_size:
                failure = "Pyomo and CasADi give different objectives for the same final values"
            weights = trajectory.weights(multipliers)[0, problem.states : -1]
            hamiltonian = Hamiltonian.along(strategy, x, t, costates, weights, densities)
            u = _continued(hamiltonian, u) if mesh.nodal else u
        trajectory = replace(trajectory, controls=from_nodes(strategy, mesh, u))
        return Candidate(
            trajectory, mesh.interpolate(costates), multipliers, mesh, failure, point.iterations
        )


def _linear(m: PyomoModel, affine: Affine, node: int, column: int = 0) -> Term:
    """One entry of `affine`, as a Pyomo expression of `m.v`."""
    terms = zip(affine.weight[node, column].tolist(), affine.index[node, column], strict=True)
    return float(affine.offset[node, column]) + sum(w * m.v[int(i)] for w, i in terms if w)


def _continued(hamiltonian: Hamiltonian, u: Array) -> Array:
    """The controls `u`, with the unbounded minimiser of H in place of each that is at a bound.

    A polynomial through them then finds the kink. All others stay as Pyomo's program left them,
    for the verifier to judge.
    """
    strategy, minimiser = hamiltonian.strategy, hamiltonian.unclipped(u)
    return np.where(np.clip(minimiser, strategy.lower, strategy.upper) == u, minimiser, u)


def _integral_sizes(trajectory: Trajectory) -> Array:
    """Each integral's size or, near zero, what it takes to move the objective or a constraint."""
    sizes = np.append(trajectory.objective_size, trajectory.terminal_sizes)[:, None]
    gradients = np.abs(trajectory.gradients[: len(sizes), trajectory.problem.states : -1])
    leverage = (gradients / sizes).max(axis=0)
    least = np.divide(NEGLIGIBLE, leverage, where=leverage > 0, out=np.zeros(len(leverage)))
    return positive(np.maximum(trajectory.integral_sizes, least))
