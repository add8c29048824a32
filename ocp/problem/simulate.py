"""The trajectory of a model under no control, or under a given schedule."""

from __future__ import annotations

import math

import numpy as np

from ocp.model.loading import ModelLike, as_model
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.problem.feasibility import Feasibility, check_instants, check_populations
from ocp.problem.problem import problem_of
from ocp.problem.replay import replay
from ocp.problem.schedule import within_bounds
from ocp.problem.schedule_forms import Schedule, as_schedule
from ocp.problem.solution import Curves, Simulation

RTOL = 1e-12
# A schedule from a file is rounded, so it gets this much relative leeway on constraints.
LEEWAY = 1e-5


def simulate(model: ModelLike, schedule: Schedule | None = None) -> Simulation:
    """Integrate the model. With no schedule, controls are off and a free horizon is longest.

    A schedule is a controls file, a DataFrame laid out like one, a solution, or a mapping from
    controls to numbers, arrays or functions of time. The times of arrays are the mapping's "t",
    or else evenly spaced; a control with a `step` may have one value for each period.
    """
    model = as_model(model)
    problem = problem_of(model)
    check_instants(model)
    if schedule is None:
        if not math.isfinite(problem.horizon.max):
            raise model.error(
                "horizon", "it has no finite max, so there is no time to simulate to."
            )
        schedule = Piecewise.constant(problem.horizon.max, problem.off)
    controls = as_schedule(model, schedule, tuple(model.controls), strict=True)
    if not isinstance(schedule, Piecewise):  # `read_schedule` has checked that already
        within_bounds(model, controls, schedule)
    with np.errstate(all="ignore"):
        try:
            trajectory = replay(problem, controls, RTOL)
        except DivergedError as error:
            raise DivergedError(f"{model.origin}: {error}. {error.advice}") from error
        simulation = Simulation(
            model=model._also_reading(schedule),
            objective=math.nan if model.objective is None else problem.sign * trajectory.objective,
            horizon=trajectory.horizon,
            outcomes=dict(zip(model.outcomes, trajectory.outcomes.tolist(), strict=True)),
            constraints=Feasibility(trajectory).reports(LEEWAY),
            trajectory=Curves(controls, trajectory.true_states),
        )
        check_populations(simulation)
    return simulation
