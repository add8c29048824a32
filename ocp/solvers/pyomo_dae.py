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

from ocp.errors import InputError, NotApplicableError
from ocp.solvers.adapt import NEAR, Outcome, Task
from ocp.solvers.arcs import regular_switches
from ocp.solvers.candidate import Candidate
from ocp.solvers.collocation import OBJECTIVE_SIZE
from ocp.solvers.hamiltonian import Hamiltonian
from ocp.solvers.integrate import DivergedError
from ocp.solvers.ipopt import Options, Point
from ocp.solvers.layout import Clock, Variables, controls_at_nodes
from ocp.solvers.mesh import Mesh
from ocp.solvers.nlp import Affine
from ocp.solvers.piecewise import Array
from ocp.solvers.problem import Strategy
from ocp.solvers.pyomo_equations import Block, Frame, Term, add_equations
from ocp.solvers.pyomo_nl import NlProgram
from ocp.solvers.refine import halved, refined
from ocp.solvers.replay import Course, Multipliers, positive
from ocp.solvers.saturation import from_nodes
from ocp.solvers.verify import Assessment

# Pyomo finds its differentiation matrix from monomials, and loses a digit with each degree: its
# rows sum to 2e-11 at this one, and to 1e-9 at degree 9.
MAX_DEGREE = 7
# Meshes that are tried. The first is already fine enough for the other transcription.
MAX_ROUNDS = 6
# Pyomo builds each node in Python: beyond this many state values, a solve takes minutes.
MAX_VALUES = 60_000
# IPOPT stops within this share of a control's range from a bound that it barely presses on.
AT_BOUND = 1e-3
# The start has no multipliers, and IPOPT would otherwise move it well inside the bounds.
COLD: Options = {
    "mu_init": NEAR,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "slack_bound_push": 1e-6,
    "slack_bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
    "constr_mult_init_max": 1e12,
}


def _linear(m: Block, affine: Affine, node: int, column: int = 0) -> Term:
    terms = zip(affine.weight[node, column].tolist(), affine.index[node, column], strict=True)
    return float(affine.offset[node, column]) + sum(w * m.v[int(i)] for w, i in terms if w)


def _continued(hamiltonian: Hamiltonian, u: Array) -> Array:
    """Controls at a bound go on beyond it, so that a polynomial through them finds the corner.

    All others stay as Pyomo's program left them, for the verifier to judge.
    """
    strategy, wanted = hamiltonian.strategy, hamiltonian.unclipped(u)
    near = AT_BOUND * strategy.sizes(np.abs(u).max(axis=0))
    low = np.maximum(u, wanted) < strategy.lower + near
    high = np.minimum(u, wanted) > strategy.upper - near
    return np.where(low | high, wanted, u)


class Transcription:
    """One strategy on a mesh of one degree. `m.v` holds the controls and the times that move."""

    def __init__(self, strategy: Strategy, mesh: Mesh, guess: Candidate) -> None:
        self.strategy, self.mesh, self.guess = strategy, mesh, guess
        model, variables = strategy.problem.model, Variables()
        u = mesh.sample(guess.course.controls)
        self.u = controls_at_nodes(variables, strategy, mesh, u, strategy.sizes(abs(u).max(axis=0)))
        self.clock = Clock(variables, strategy, mesh, False)
        start, lower, upper = variables.arrays().tolist()
        places, columns = mesh.interval + mesh.position, list(model.controls)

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
        add_equations(m, model, frame)
        pyo.TransformationFactory("dae.collocation").apply_to(
            m, nfe=len(mesh), ncp=int(mesh.degrees[0]), scheme="LAGRANGE-RADAU"
        )
        for component in (m.equations, m.integrals, m.paths):
            for (_, point), constraint in component.items():
                if point == 0:  # the initial time is not a Radau point
                    constraint.deactivate()
        self.numbers = range(len(m.q) // len(m.t))
        self.program = NlProgram(m, self._started(np.array(start)))

    def _table(self, component: Any, keys: Iterable[object]) -> list[Any]:
        """A component's entries in the order of an array of shape (nodes, keys)."""
        return [component[key, point] for point in list(self.m.t)[1:] for key in keys]

    def _started(self, v: Array) -> dict[int, float]:
        """Set the variables to the guess, and return the size of each variable and constraint."""
        m, mesh, guess, problem = self.m, self.mesh, self.guess, self.strategy.problem
        course, count = guess.course, len(self.numbers)
        x, widths = mesh.sample(course.states), mesh.widths[mesh.interval, None]
        dx = mesh.sample(mesh.interpolate(x, problem.initial).derivative())
        dq = problem.rates(x, self.u(v), mesh.times[:, None])[1][:, :count]
        q = np.cumsum(dq * mesh.durations[:, None], axis=0)
        x_sizes = np.maximum(np.maximum.reduceat(abs(x), mesh.first), guess.floors)[mesh.interval]
        q_sizes = np.broadcast_to(positive(course.integral_sizes)[:count], q.shape)

        sizes = {id(m.objective): course.objective_size / OBJECTIVE_SIZE}

        def scale(entries: Iterable[Any], by: Array) -> None:
            sizes.update(zip(map(id, entries), by.ravel().tolist(), strict=True))

        for keys, size, values, constraints in (
            (
                problem.model.equations,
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
        scale(self._table(m.paths, problem.paths.names), np.tile(course.path_sizes, len(x)))
        scale(m.targets.values(), course.target_sizes)
        return sizes

    def read(self, point: Point) -> Candidate:
        """The trajectories that a point of the program stands for."""
        m, mesh, strategy, program = self.m, self.mesh, self.strategy, self.program
        problem, count = strategy.problem, len(mesh.times)
        # An interior-point method stops just short of the bounds that it presses on.
        v, pushes = point.variables, point.bound_multipliers
        bound = np.where(pushes > 0, program.upper, program.lower)
        v = np.where(np.abs(bound - v) < np.minimum(np.abs(pushes), 1e-5), bound, v)
        duals = program.load(v, point.multipliers)

        def dual(entries: Iterable[Any]) -> Array:
            return np.array([duals.get(id(each), 0.0) for each in entries])

        v = np.array([each.value for each in m.v.values()], float)
        if self.clock.moves:
            breaks = self.clock.breaks(v)
            breaks[-1] = np.clip(breaks[-1], problem.horizon.min, problem.horizon.max)
            mesh = replace(mesh, breaks=breaks)
        names, t = problem.model.equations, mesh.times[:, None]
        x = np.array([each.value for each in self._table(m.x, names)]).reshape(count, -1)
        u = np.clip(self.u(v), strategy.lower, strategy.upper)
        costates = -dual(self._table(m.equations, names)).reshape(x.shape) / mesh.weights[:, None]
        masses = dual(self._table(m.paths, problem.paths.names)).reshape(count, -1)
        densities = masses / mesh.durations[:, None]
        multipliers = Multipliers(dual(m.targets.values()), mesh.interpolate(densities))

        # Integrals that only outcomes use come last, and are not in the Pyomo model.
        integrands = problem.rates(x, u, t)[1]
        q = mesh.durations @ integrands
        q[self.numbers] = [m.q[k, len(mesh)].value for k in self.numbers]
        states, end = mesh.interpolate(x, problem.initial), np.hstack([x[-1], q, mesh.horizon])
        controls = self.guess.course.controls
        course = Course(problem, controls, states, end, mesh.durations @ abs(integrands))
        trouble = "" if point.converged else f"IPOPT stopped with {point.status}"
        if not trouble:
            own = problem.sign * pyo.value(m.objective)
            if not abs(own - course.objective) <= 1e-10 * course.objective_size:
                trouble = "Pyomo and CasADi give different objectives for the same final values"
            weights = course.weights(multipliers)[0, problem.states : -1]
            u = _continued(Hamiltonian.along(strategy, x, t, costates, weights, densities), u)
        course = replace(course, controls=from_nodes(strategy, mesh, u))
        return Candidate(course, mesh.interpolate(costates), multipliers, mesh, trouble)


def collocate(task: Task, mesh: Mesh, guess: Candidate) -> Candidate:
    """The optimum of Pyomo's transcription on `mesh`, which it gives one degree throughout."""
    degree = min(mesh.degrees.max(), MAX_DEGREE)
    if (high := mesh.degrees > degree).any():
        mesh = mesh.with_breaks(np.union1d(mesh.breaks, mesh.middles[high]))
    mesh = replace(mesh, degrees=np.full(len(mesh), degree))
    try:
        transcription = Transcription(task.strategy, mesh, guess)
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise NotApplicableError(
            "Pyomo does not apply: a term of the equations is infinite or undefined at some time, "
            "whatever the states are. Use collocation."
        ) from error
    options = {**COLD, "tol": max(task.tolerances.objective / 100, 1e-12)}
    program = transcription.program
    return transcription.read(task.ipopt(program, program.start, options))


def resolve(task: Task, borrowed: Outcome) -> Outcome:
    """Solve again from collocation's answer, and refine until the verifier is satisfied."""
    if borrowed.assessment is None:
        return Outcome(None, f"collocation found no start for Pyomo, since {borrowed.reason}")
    strategy, limit = task.strategy, task.tolerances.objective
    mesh, guess = borrowed.assessment.mesh, borrowed.assessment.restart()
    best: Assessment | None = None
    coarser: Assessment | None = None
    for _ in range(MAX_ROUNDS):
        if len(mesh) * mesh.degrees.max() * strategy.problem.states > MAX_VALUES:
            return Outcome(best, "the mesh is too large for Pyomo")
        if cap := task.exhausted(mesh):
            return Outcome(best, cap)
        candidate = collocate(task, mesh, guess)
        if candidate.trouble:
            return Outcome(best, candidate.trouble)
        assert candidate.mesh is not None
        try:
            this = Assessment(strategy, candidate, candidate.mesh, task.tolerances)
            if coarser is not None:
                change = abs(this.lagrangian - coarser.lagrangian)
                this.confirmed_change = change / this.course.objective_size
            if this.verified:
                return Outcome(this)
        except DivergedError as error:
            return Outcome(best, f"under Pyomo's controls, {error}")
        if best is None or this.rank < best.rank:
            best = this
        # Only halving the singular and constrained intervals shows how accurate they are.
        confirming = this.weak.any() and this.measured_error < limit / 2
        if confirming and this.evidence.failed_checks == ("error_estimate",):
            mesh, coarser = halved(this.mesh, this.weak), this
        else:
            limits, switches = task.outcome_limits(this), regular_switches(this)
            mesh, coarser = refined(this, limits, switches, stalled=best is not this), None
        guess = candidate
    return Outcome(best, f"{MAX_ROUNDS} rounds of refinement were not enough")
