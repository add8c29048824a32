"""From one start to a verified local optimum, in stages from loose to tight.

Each stage uses controls of low degree, which cannot exploit a coarse mesh. Before a stage, a
faster way to finish is tried: nodal controls, and switching times as variables.

There is one restart rule. If IPOPT fails, if the replay contradicts it, if it ends worse than the
best answer, or if refinement stalls, go back to the best answer, with a finer mesh and a smaller
trust region. From a saddle, go a little way along its direction of negative curvature instead.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ocp.numerics.mesh import Mesh
from ocp.solvers.collocation.adaptation import adapted
from ocp.solvers.collocation.monitor import first_mesh, nodal_mesh
from ocp.solvers.collocation.structure import with_arcs
from ocp.solvers.collocation.variables import DEGREE_DROP
from ocp.solvers.rounds import FIRST_TOL, Rounds
from ocp.solvers.task import Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST

STAGES = (FIRST_TOL, 1e-6, 1e-8)
MAX_RESTARTS = 4
# Each restart's first mesh has this many times the intervals of the one before.
FINER = 1.5


class Refinement(Rounds):
    def __init__(self, task: Task, start: ErrorEstimate, number: int = 1) -> None:
        super().__init__(task, start, number)
        self._origin = start  # where the next stage begins
        self._tried: tuple[ErrorEstimate, float] | None = None  # the last attempt to finish
        self.failed_finishes = 0

    def run(self, goal: float, budget: float = math.inf) -> None:
        """Refine until `goal` is met, the best answer is hopeless, or `budget` more work is done.

        It can be called again with a tighter goal.
        """
        self.allowed = self.task.work + budget
        while self.restarts <= MAX_RESTARTS and not self.hopeless(self.best):
            origin = self._origin
            if self._tried != (origin, goal) and (mesh := self._finishing_mesh(origin, goal)):
                self._tried = origin, goal
                finished = self.converge(mesh, origin, goal)
                self._origin = finished or origin
                self.failed_finishes += not finished
            if self.best.meets(goal) or self.hopeless(self.best):
                return
            if reason := self.exhausted(origin.mesh):
                self.reason = reason
                return

            stage = next((s for s in STAGES if s > goal and not self.best.meets(s)), goal)
            if self.best.mesh.nodal and self.best.meets(FIRST_TOL):
                origin = self.best
            reached = None
            if not self.beyond_saddle:
                reached = self.converge(self._low_degree_mesh(origin, stage), origin, stage)
            self._origin = reached or self.beyond_saddle or self.best
            self.restarts, self.beyond_saddle = self.restarts + (not reached), None

    def _finishing_mesh(self, origin: ErrorEstimate, goal: float) -> Mesh | None:
        """A mesh with nodal controls or free switching times, if either is worth a try."""
        strategy, solved, mesh = self.task.strategy, origin.meets(LOOSEST), origin.mesh
        nodal = bool(strategy.regular.any()) and not len(strategy.problem.paths)
        if strategy.linear.any():
            # It is tried first, for speed, and last, since only this makes the switches sharp.
            due = goal <= self.task.settings.tol and (
                origin.meets(goal) or not self.failed_finishes
            )
            if solved and due and mesh.arcs is None:
                return with_arcs(strategy, replace(mesh, nodal=nodal), origin.trajectory.controls)
            if self.restarts and not (solved or self.failed_finishes):
                # The relaxed problem has defeated IPOPT, as a cost like sqrt(u) does at 0.
                mesh = first_mesh(strategy, [origin.warm_start()], nodal=False)
                return with_arcs(strategy, mesh, origin.trajectory.controls)
        elif nodal and not self.best.meets(goal):
            if solved and self.failed_finishes < 2:
                return self._adapted(origin, goal) if mesh.nodal else replace(mesh, nodal=True)
            if not (solved or self.failed_finishes or self.restarts):
                return nodal_mesh(strategy, origin.warm_start(), goal)
        return None

    def _low_degree_mesh(self, origin: ErrorEstimate, stage: float) -> Mesh:
        if not origin.meets(FIRST_TOL):
            guesses = [origin.warm_start(), *self.misleading]
            return first_mesh(
                self.task.strategy, guesses, nodal=False, fineness=FINER**self.restarts
            )
        mesh = self._adapted(origin, stage)
        # A mesh that was fitted to nodal controls is too coarse for less than cubic ones.
        return Mesh(
            mesh.breaks, np.maximum(mesh.degrees, DEGREE_DROP + 3) if mesh.nodal else mesh.degrees
        )

    def _adapted(self, origin: ErrorEstimate, tol: float) -> Mesh:
        return adapted(origin, tol, self.task.outcome_limits(origin, tol), stalled=False)
