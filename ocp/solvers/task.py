"""One solve under way: what is asked, what it may still spend, and its history."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import Ipopt
from ocp.numerics.mesh import Mesh
from ocp.problem.answer import Round
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.replay import without_control
from ocp.solvers.settings import Settings
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import Tolerances

MAX_NODES = 40_000
MAX_VARIABLES = 400_000
# The limit without --time-limit. It is processor time, so that a busy machine changes no result.
MAX_SECONDS = 120.0
# Work counts each variable at each IPOPT iteration, and a round's checks as this many iterations.
CHECK_ITERATIONS = 15
# About 10 s for a small model on a 2.6 GHz core. A larger model, or a longer time limit, gets more.
TIGHTENING_WORK = 4e6
# An outcome below this share of its uncontrolled value need not be accurate relative to itself.
OUTCOME_FLOOR = 1e-2


@dataclass(frozen=True, eq=False)
class Task:
    strategy: Strategy
    settings: Settings
    share: float = 1.0  # of the usual work: less, if it only informs the report on another solve
    history: list[Round] = field(default_factory=list)
    began: tuple[float, float] = field(
        default_factory=lambda: (time.monotonic(), time.thread_time())
    )

    @property
    def ipopt(self) -> Ipopt:
        return self.settings.ipopt

    def work(self, nodes: int, like: Candidate) -> float:
        """The time of a round on so many nodes, with the iterations and the solver of another.

        It is in a measure that every machine shares. DDP's rounds cost less than IPOPT's.
        """
        problem, cost = self.strategy.problem, 1 / 3 if like.solver == "DDP" else 1.0
        variables = problem.states + int(self.strategy.varying.sum()) + 2 * len(problem.paths)
        return cost * variables * nodes * (like.iterations + CHECK_ITERATIONS)

    @property
    def allowance(self) -> float:
        """The work after which an answer that is verified to a few digits gets no more."""
        longer = max(1.0, (self.settings.time_limit or 0.0) / MAX_SECONDS)
        larger = max(1.0, self.strategy.problem.states / 12) ** 2
        return TIGHTENING_WORK * longer * larger * self.share

    def with_settings(self, **changes: Any) -> Task:
        """The same clock and history, under other settings."""
        return replace(self, settings=replace(self.settings, **changes))

    def overdue(self, share: float = 1.0) -> bool:
        """Whether that share of the time limit has gone."""
        limit = share * (self.settings.time_limit or MAX_SECONDS)
        if time.monotonic() - self.began[0] <= limit:  # which is the quicker clock to read
            return False
        return bool(self.settings.time_limit) or time.thread_time() - self.began[1] > limit

    def exhausted(self, mesh: Mesh) -> str:
        """Which limit forbids a solve on `mesh`, if any."""
        nodes, problem = int(mesh.degrees.sum()), self.strategy.problem
        width = problem.states + int(np.isfinite(problem.steps).sum())
        if nodes > MAX_NODES or nodes * width > MAX_VARIABLES:
            return "the mesh reached its largest size"
        seconds = self.settings.time_limit or MAX_SECONDS
        return f"the time limit of {seconds:g} s was reached" if self.overdue() else ""

    def record(self, row: Round) -> None:
        self.history.append(row)
        if self.settings.progress:
            self.settings.progress(row)

    def outcome_limits(self, estimate: ErrorEstimate, tol: float) -> Array:
        """The absolute error that each outcome is refined toward."""
        floors = self.strategy.problem.kept(_outcome_floors)
        sizes = np.maximum(np.abs(estimate.trajectory.outcomes), floors)
        return np.where(sizes > 0, Tolerances(tol).first_order * sizes, np.inf)


def _outcome_floors(problem: Problem) -> Array:
    if not problem.system.outcomes:
        return np.zeros(0)
    try:
        idle = without_control(problem, horizons(Strategy.of(problem, ()))[-1])
    except DivergedError:
        return np.zeros(len(problem.system.outcomes))
    return np.asarray(OUTCOME_FLOOR * np.nan_to_num(np.abs(idle.outcomes)))
