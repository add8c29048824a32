"""The refusal of a run in which a population, or the number of new infections, goes negative."""

from __future__ import annotations

import numpy as np

from ocp.common.provenance import entry_name
from ocp.model.model import Model
from ocp.model.states import IF_SIGNED, new_infections, populations, refusal
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, chebyshev_points, within
from ocp.results.sampling import end_states
from ocp.results.solution import Simulation
from ocp.simulation.formulas import along

# A population may fall this share of its peak below zero, as it does under a rounded schedule.
LEEWAY = 1e-4
# Less than this share of the largest state is the integrator's noise.
NOISE = 1e-11
POINTS = 17


def check_populations(run: Simulation, tol: float = 0.0) -> None:
    """Raise NegativePopulationError if the run, which is accurate to `tol`, is impossible."""
    if run.trajectory is None:
        return
    curves, local = run.trajectory, chebyshev_points(POINTS)
    breaks = curves.states.breaks
    times = np.append(within(breaks, local), run.horizon)
    states = np.vstack([*curves.states.on(breaks, local), end_states(run)[1]])
    check_states(run.model, times, states, curves.controls, tol)


def check_states(
    model: Model, times: Array, states: Array, controls: Piecewise | None = None, tol: float = 0.0
) -> None:
    """The same for rows of `states` at `times`, under `controls` that are off by default."""
    names, peaks = list(model.equations), np.abs(states).max(axis=0)
    allowed = np.maximum(max(LEEWAY, 10 * tol) * peaks, NOISE * peaks.max())
    shown = np.where(times < 1e-9 * times[-1], 0.0, times)  # the first may lie just inside a piece
    below = states < -allowed
    if below.any():
        counted = populations(model)
        below &= np.array([name in counted for name in names])
    for row, index in np.argwhere(below)[:1]:
        name = names[index]
        raise refusal(
            model,
            entry_name("equations", name),
            f"the population {name} is negative by t = {shown[row]:.4g}, and falls to "
            f"{states[:, index].min():.4g}. Check the signs, and make each outflow proportional to "
            f'{name}; or, to optimise, add the constraint "{name} >= 0". {IF_SIGNED}',
        )
    if not (inflows := new_infections(model)):
        return
    off = np.array([each.off for each in model.controls.values()], dtype=float)
    # A population that is within its leeway counts as empty, and so reverses no flow.
    slight = (states < 0) & (states.min(axis=0) >= -allowed)
    flows = along(
        model.system, [*inflows.values()], times, np.where(slight, 0.0, states), controls or off
    )
    reversed_flows = np.fmin(flows, 0)
    totals = np.diff(times) @ (reversed_flows[1:] + reversed_flows[:-1]) / 2
    for name, total, flow in zip(inflows, totals, reversed_flows.T, strict=True):
        if total < 0 and total < -allowed[names.index(name)]:
            raise refusal(
                model,
                entry_name("new_infections" if model.new_infections else "equations", name),
                f"new infections into {name} are negative: {flow.min():.4g} at t = "
                f"{shown[flow.argmin()]:.4g}. Check that no rate is negative, and that no efficacy "
                "or sum of efforts is above 1.",
            )
