"""Collocation's program as CasADi expressions, and the verdict on another solver's result."""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import CONVERGED, PrimalDual
from ocp.numerics.kernel import Symbolic, column, symbols
from ocp.numerics.mesh import Mesh, radau
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.program import gradient_of_lagrangian
from ocp.passes.pipeline import Pipeline
from ocp.passes.rounds import HeldRounds
from ocp.problem.answer import Answer
from ocp.simulation.feasibility import check_instants
from ocp.solvers.answers import Result, starting_point
from ocp.solvers.collocation.solve import transcribed
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE
from ocp.solvers.fixed_mesh import check_mesh, first_round, judged, verified
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import withdrawn
from ocp.verify.verdict import solution

# A point is feasible if no scaled row or variable is further than this beyond its limits.
FEASIBLE = 1e-5
# It is stationary if no move of a scaled variable by up to 1 gains this share of the objective.
STATIONARY = 1e-7
LIMITED = (
    "A free time has moved as far as one program allows: transcribe again, with this as the guess."
)


class OpenProgram:
    """The program that a solve on the mesh of `settings` builds from `guess`.

    `v` are its variables, and `values` its objective and rows. `degrees`, if given, has one for
    each interval of that mesh.
    """

    def __init__(
        self,
        settings: Settings,
        system: System,
        selection: Selection,
        guess: Piecewise,
        degrees: Indices | None = None,
    ) -> None:
        system.check_objective()
        check_instants(system)
        self._form = form = Pipeline(system, selection)
        check_mesh(settings, form.problem)
        self._rounds = HeldRounds(form.strategy)
        strategy = self._rounds.strategy
        if not (strategy.free.any() or strategy.problem.horizon.free):
            raise InputError("With no control in use there is no program. Simulate the model.")
        self._task = Task(strategy, settings)
        try:
            self._start = starting_point(strategy, self._rounds.schedule(form.forward(guess)))
            planned, trust = first_round(self._task, self._start)
        except DivergedError as error:
            raise InputError(f"Under the guess, {error}. Give another guess.") from error
        mesh = planned.mesh
        if degrees is not None:
            listed = np.array(settings.mesh)
            # Under a path constraint, a solve ends with controls of low degree.
            nodal = mesh.nodal and not len(strategy.problem.paths)
            own = Mesh(listed * mesh.horizon / listed[-1], degrees, nodal=nodal)
            mesh = own.with_breaks(mesh.breaks)
        # Breakpoints that stretch with the horizon would need a second solve to put them back.
        trust = replace(trust, stretch=False)
        self.transcription = transcribed(strategy, mesh, planned.guess, trust, settings.tol)
        self.barrier, self.program = trust.barrier, self.transcription.program
        self.v = symbols("v", len(self.program.lower))
        self.values = self.program.symbolic(self.v)
        self.breaks = self.transcription.clock.breaks.symbolic(self.v)

    def state(self, index: int, times: Array) -> Symbolic:
        """A state at `times`, after any pulse there. Beyond a free horizon it is the final one."""
        starts = self.transcription.jumps.states[:, index].symbolic(self.v)
        nodes = self.transcription.x[:, index].symbolic(self.v)
        return column([self._interpolated(nodes, starts, time) for time in times.tolist()])

    def control(self, index: int, times: Array) -> Symbolic:
        """One of the source's controls at `times`, which are just after any jump."""
        form, mesh = self._form, self.transcription.mesh
        # After the passes, it is an affine function of the control in the place `own`.
        count, own = len(form.system.controls), index
        for each in form.passes:
            own = int(each.columns[own])
        offsets, ends = (
            form.levels(times, np.full((len(times), count), level))[:, index]
            for level in (0.0, 1.0)
        )
        # Where many rounds share a control, this one's value is held for one of its periods.
        marked = self._rounds.schedule(Piecewise.constant(mesh.horizon, np.eye(1, count, own)[0]))
        node, place = np.argwhere(mesh.sample(marked) > 0.5)[0]
        nodes = self.transcription.u[:, place].symbolic(self.v)
        if form.strategy.decisions[own]:
            return offsets + (ends - offsets) * nodes[int(node)]
        shares = column([self._interpolated(nodes, None, time) for time in times.tolist()])
        return offsets + (ends - offsets) * shares

    def _interpolated(self, nodes: Symbolic, starts: Symbolic | None, time: float) -> Symbolic:
        """The polynomial through the values at the `nodes`, and any at the intervals' `starts`."""
        mesh, breaks = self.transcription.mesh, self.breaks

        def on(k: int) -> Symbolic:
            first, degree = int(mesh.first[k]), int(mesh.degrees[k])
            points, values = radau(degree).points.tolist(), nodes[first : first + degree]
            if starts is not None:
                points, values = [-1.0, *points], column([starts[k], values])
            local = 2 * (ca.fmin(time, breaks[k + 1]) - breaks[k]) / (breaks[k + 1] - breaks[k]) - 1
            lagrange = (math.prod((local - b) / (a - b) for b in points if b != a) for a in points)
            return ca.dot(column(list(lagrange)), values)

        value = nodes[-1] if starts is None else starts[-1]
        if not self.transcription.clock.moves:
            return on(int(mesh.locate(np.array(time)))) if time < mesh.horizon else value
        for k in reversed(range(len(mesh))):
            value = ca.if_else(time < breaks[k + 1], on(k), value)
        return value

    def answer(self, v: Array, multipliers: Array, added: int) -> Answer:
        """The verdict on a solver's point `v`, with the `multipliers` of the program's own rows.

        The solver was given `added` rows more, of which the verifier knows nothing.
        """
        program, tol = self.program, self._task.settings.tol
        rows = program.values(v)[1:]
        broken = np.max([excess(rows, *program.limits), excess(v, program.lower, program.upper)])
        if not broken <= FEASIBLE:
            return self.failed(
                f"The solver's point breaks the model's equations or limits by {broken:.1e}, "
                "relatively."
            )
        slopes, jacobian = program.derivatives(v)
        gradient = gradient_of_lagrangian(program, slopes, jacobian, multipliers)
        gains = (
            _gain(v, gradient, program.lower, program.upper),
            _gain(rows, -multipliers, *program.limits),
        )
        # An objective whose terms cancel has slopes far above its size.
        stationary = bool(np.max(gains) <= STATIONARY * max(OBJECTIVE_SIZE, np.abs(slopes).max()))
        # The controls of a converged point are polished by the model's own Hamiltonian, which
        # would undo an added constraint.
        status = CONVERGED[0] if stationary and not added else ""
        point = PrimalDual(v, multipliers, -gradient, status)
        candidate = replace(self.transcription.read(point), failure="")
        try:
            answer = self._own(candidate, added) if stationary else self._other(candidate, added)
            return self._form.restored(self._rounds.restored(answer), tol)
        except DivergedError as error:
            return self.failed(f"Under the solver's controls, {error}.")

    def _own(self, candidate: Candidate, added: int) -> Answer:
        """The answer for an optimum of the program as ocp built it."""
        task, tol = self._task, self._task.settings.tol
        estimate = verified(task, ErrorEstimate.of(task.strategy, candidate, tol))
        answer = solution(estimate, tol, tuple(self._form.selection), "collocation")
        answer = judged(answer, Result(estimate, answers=(self._start,)), tol)
        notes = [answer.message]
        if candidate.limited and answer.status != "optimal":
            notes.append(LIMITED)
        if added:
            notes.append(
                "No added constraint binds, so this is an optimum of the model as written."
            )
        return replace(answer, message=" ".join(filter(None, notes)))

    def _other(self, candidate: Candidate, added: int) -> Answer:
        """The replay of any other feasible point, with no claim that it is optimal.

        Its costates are the program's, since those of a replay would miss what was added.
        """
        strategy, tol = self._task.strategy, self._task.settings.tol
        estimate = ErrorEstimate.of(strategy, replace(candidate, costates=None), tol)
        answer = solution(estimate, tol, tuple(self._form.selection), "collocation")
        assert answer.trajectory and candidate.costates
        cause = (
            "the program has a constraint that the model does not have"
            if added
            else "the program was changed, or the solver stopped early or gave no multipliers"
        )
        notes = [
            f"Not verified as an optimum: {cause}. The numbers are those of a replay, whose "
            f"objective differs from the program's by {estimate.residuals.replay_gap:.1e}.",
            *(f'It breaks "{k}".' for k, each in answer.constraints.items() if not each.satisfied),
            *[LIMITED] * candidate.limited,
        ]
        costates = candidate.costates.scaled(strategy.problem.sign)
        answer = replace(
            answer,
            error_estimate=math.nan,
            outcome_errors=dict.fromkeys(answer.outcomes, math.nan),
            trajectory=replace(answer.trajectory, costates=costates),
        )
        return withdrawn(answer, "program", " ".join(notes))

    def failed(self, cause: str) -> Answer:
        """The answer for a point that stands for no trajectory."""
        message = f"{cause} See the solver's stats()."
        blank = Answer(controls=(), method="collocation", status="failed", message=message)
        return self._form.restored(blank, self._task.settings.tol)

    def replayed(self, v: Array, states: Piecewise) -> Array:
        """The point `v` with the source's `states` in place of its own."""
        mesh = replace(self.transcription.mesh, breaks=self.transcription.clock.breaks(v))
        values, point = mesh.sample(states), v.copy()
        x = self.transcription.x[:, : values.shape[1]]
        point[x.index[..., 0]] = values / x.weight[..., 0]
        return point


def excess(values: Array, lower: Array, upper: Array) -> float:
    """How far the worst of `values` lies beyond its limits. It is NaN if any of them is."""
    return float(np.maximum(lower - values, values - upper).max(initial=0.0))


def _gain(values: Array, gradient: Array, lower: Array, upper: Array) -> float:
    """The most that one of `values` gains by moving up to 1 down its gradient, within limits."""
    room = np.clip(np.where(gradient > 0, values - lower, upper - values), 0, 1)
    return float((np.abs(gradient) * room).max(initial=0.0))
