"""The schedule of greatest net benefit.

A strategy's controls are optimal for the model's objective, so none of them need maximise
wtp × effect − cost. This solves for that directly, with every control free to vary.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from ocp.analysis.ranking.solving import never_off
from ocp.analysis.rivals import Referee, Solve, simulated_rivals
from ocp.analysis.single.run import solve_with
from ocp.analysis.transfer import carried_out
from ocp.errors import InputError
from ocp.expr.tree import to_text
from ocp.model.model import Model
from ocp.parallel.runner import Crash
from ocp.problem.answer import usable
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.system.parts import Selection


@dataclass(frozen=True)
class NetBenefitOptimum:
    """Its numbers are NaN unless `solution` is verified, if only to a looser tolerance.

    `advantage` is its net benefit less the recommended strategy's, and 0 within their errors.
    """

    solution: Solution = field(repr=False)
    cost: float = math.nan
    effect: float = math.nan
    net_benefit: float = math.nan
    advantage: float = math.nan

    @property
    def status(self) -> str:
        return self.solution.status


def solve_for_net_benefit(
    model: Model, prices: Iterable[tuple[str, float]], start: Solution, settings: Settings
) -> Solution:
    """The least sum of the outcomes at these `prices`, under the model's constraints.

    Where a strategy with every control could not follow `start`, one that can is solved too.
    """
    terms = (f"({price!r})*({to_text(model.outcomes[name])})" for name, price in prices)
    posed = model.with_entries({"minimize": " + ".join(terms)})
    given = [start.trajectory.controls] if start.trajectory else []
    widest, everything = _widened(model, selection_of(start)), model.select_controls(None)
    try:
        solved = [
            solve_with(settings, posed, u, given) for u in dict.fromkeys([widest, everything])
        ]
    except InputError as error:  # as where more of a peak counts as a gain
        return Solve(settings, posed, ()).solution(Crash(str(error)))
    if doubtful := [each for each in solved if not usable(each) and each.status != "infeasible"]:
        return doubtful[0]
    best = min(filter(usable, solved), key=lambda each: each.objective, default=solved[0])
    runs = [carried_out(posed, each, widest) for each in given]
    rivals = simulated_rivals("the recommended strategy", runs, widest)
    return Referee(settings).judged(best, rivals)


def _widened(model: Model, used: Selection) -> Selection:
    """Every control, and each left free, as far as the schedules of `used` remain possible."""
    always_on = never_off(model)
    given = Selection.of(used).given
    kept = {k: each for k, each in given.items() if k in always_on or model.controls[k].step}
    return Selection(
        (name for name in model.controls if name in used or name not in always_on), kept
    )
