"""A solution or a simulation in sentences: its status, its search and its runner-up."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ocp.numerics.arrays import Array
from ocp.problem.answer import LocalOptimum, usable
from ocp.report.labels import duration, named
from ocp.report.text import number, percent, some
from ocp.report.timing import all_given
from ocp.results.solution import Simulation, Solution, selection_of
from ocp.system.whole import chosen_whole

# Averages or horizons closer than this share are not what tells two policies apart.
ALIKE = 0.1
TIED = 1e-4  # a runner-up is solved too loosely for a smaller share of the objective to count
SAMPLES = 1000  # times at which two policies are compared


def headline(simulation: Simulation) -> str:
    """A solution's status and objective, or a simulation's objective."""
    parts = (
        [f"objective {number(simulation.objective, 10)}"]
        if math.isfinite(simulation.objective)
        else []
    )
    if isinstance(simulation, Solution) and parts and math.isfinite(simulation.error_estimate):
        within = " within this optimum" * (bool(simulation.controls) and not all_given(simulation))
        parts[0] += f" (relative error about {number(simulation.error_estimate, 1)}{within})"
    if math.isfinite(simulation.horizon):
        length = duration(simulation.model, simulation.horizon, 7)
        parts.append(f"horizon {length.removeprefix('a horizon of ')}")
    status: str = simulation.status if isinstance(simulation, Solution) else "simulated"
    if isinstance(simulation, Solution) and status == "optimal" and all_given(simulation):
        status = "simulated as given, and verified"
    if isinstance(simulation, Solution) and status == "inaccurate" and usable(simulation):
        status += f", but verified to {number(simulation.achieved_tol, 2)}"
    return ": ".join(filter(None, [status.capitalize(), ", ".join(parts)])) + "."


def holding_cost(solution: Solution) -> str:
    """What holding the controls for whole periods costs, or "" if none is held."""
    free = solution.continuous_objective
    if not math.isfinite(free):
        return ""
    loss = abs(solution.objective - free)
    share = f" ({percent(loss / abs(free))})" if free else ""
    return (
        f"Holding the controls for whole periods costs {number(loss)}{share} "
        f"against the continuous optimum, {number(free, 8)}."
    )


def search_findings(solution: Solution) -> list[str]:
    """The starts, the best local optima, and the runner-up if it is another policy."""
    starts, optima = solution.search.starts, solution.search.local_optima
    if solution.status == "optimal" and solution.message:  # which says what that means here
        return [solution.message]
    if not starts or not optima:
        return []
    if starts == 1:
        return ["There was one start only, so no other local optimum was looked for."]
    if len(optima) == 1:
        return [f"{starts} starts found one local optimum."]
    # The list may leave some out, so its length is no count of them.
    listed = (
        f"{starts} starts found several local optima. The best have objectives of "
        f"{some([_objective(each) for each in optima])}."
    )
    return list(filter(None, [listed, runner_up_finding(solution)]))


def runner_up_finding(solution: Solution, name: str = "") -> str:
    """The second policy, or "" if there is none. `name` is that of the strategy."""
    other = solution.runner_up
    if other is None:
        return ""
    optimum = next(each for each in solution.search.local_optima[1:] if each.trajectory)
    loss, size = abs(other.objective - solution.objective), abs(solution.objective)
    opening = f"Under {name}, a" if name else "A"
    margin = ""
    if size:
        margin = f", or {percent(loss / size)} worse" if loss > TIED * size else ", almost the same"
    return (
        f"{opening} different policy is the runner-up: its objective is {_objective(optimum)}"
        f"{margin}. {_contrast(solution, other)}"
    ).rstrip()


def _objective(optimum: LocalOptimum) -> str:
    if optimum.refined:
        return number(optimum.objective, 5)
    return f"about {number(optimum.objective, 3)}"


def _contrast(best: Solution, other: Simulation) -> str:
    """What most sets the runner-up apart: its horizon, or one control's level or timing."""
    if not math.isclose(best.horizon, other.horizon, rel_tol=ALIKE):
        return f"Its horizon is {number(other.horizon)}, against the best's {number(best.horizon)}."
    shares = (np.arange(SAMPLES) + 0.5) / SAMPLES
    curves: dict[str, Array] = {
        name: np.array([each.control(name)(shares * each.horizon) for each in (other, best)])
        for name in best.controls
    }

    def distance(name: str) -> float:
        control, both = best.model.controls[name], curves[name]
        width = control.max - control.min
        size = width if math.isfinite(width) else np.ptp(both)
        return float(np.abs(both[0] - both[1]).mean() / size) if size else 0.0

    if not curves:
        return ""
    name = max(curves, key=distance)
    subject = named(best.model, name)
    theirs, ours = curves[name].mean(axis=1).tolist()
    if math.isclose(theirs, ours, rel_tol=ALIKE):
        widest = int(np.ptp(curves[name], axis=0).argmax())
        theirs, ours = curves[name][:, widest].tolist()
        time = number(shares[widest] * best.horizon, 3)
        how = f"the timing of {subject}, which at t = {time} is"
    else:
        how = f"{subject}, which averages"
    return f"It differs most in {how} {number(theirs, 3)} against the best's {number(ours, 3)}."


def _is_unproved(solution: Solution) -> bool:
    """Whether it has whole numbers, and is optimal only as the best that a search found."""
    whole = chosen_whole(solution.model.unlabelled, selection_of(solution))
    return bool(whole) and solution.status == "optimal" and solution.bound is None


def search_summary(solutions: Mapping[str, Solution], kind: str = "strategy") -> str:
    """The starts and local optima of several solves, each a `kind`, or "" if none searched."""
    searches = {name: s.search for name, s in solutions.items() if s.search.local_optima}
    counts = [each.starts for each in searches.values() if each.starts]
    if unproved := [name for name, each in solutions.items() if _is_unproved(each)]:
        return (
            f"For {some(unproved)}, a search among whole numbers found nothing better, which is "
            "no proof."
        )
    if not counts:
        return ""
    if max(counts) == 1:
        return f"Each {kind} had one start only, so no other local optimum was looked for."
    starts = " to ".join(map(str, sorted({min(counts), max(counts)})))
    several = [name for name, each in searches.items() if len(each.local_optima) > 1]
    if not several:
        return f"For each {kind}, {starts} starts found one local optimum."
    return (
        f"Each {kind} had {starts} starts. They found several local optima for {some(several)}, "
        "and the best of each is reported."
    )
