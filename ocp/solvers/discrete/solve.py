"""The best answer with whole numbers: the search proposes, and the continuous solve verifies."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ocp.common.limits import MAX_WHOLE_NUMBERS
from ocp.common.provenance import entry_name
from ocp.errors import NotApplicableError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import Pipeline
from ocp.passes.whole import FixedValues, fixed_values, keeps_rules
from ocp.problem.answer import Answer, Search, usable
from ocp.solvers.discrete.search import MOST_PLANS, Shortlist, good_schedules
from ocp.solvers.optima import cut_short
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.system.whole import check_real, chosen_whole
from ocp.verify.tolerances import Score, Tolerances

Solver: TypeAlias = Callable[[Settings, System, Selection, Sequence[Piecewise]], Answer]

# The share of the time limit that the search may take.
SEARCH_SHARE = 0.7


def whole_optimum(
    continuous: Solver,
    settings: Settings,
    system: System,
    selection: Selection,
    given: Sequence[Piecewise] = (),
) -> Answer:
    """Whatever the search reaches, verified or not. The `given` schedules are among its starts."""
    check_searchable(settings, system, selection)
    began, task = time.time(), Task(Pipeline(system).strategy, settings)
    horizon = system.stated_horizon()
    given = [each.stretched(np.clip(each.breaks[-1], horizon.min, horizon.max)) for each in given]
    with np.errstate(all="ignore"):
        shortlist = good_schedules(
            system,
            selection,
            given,
            settings.starts,
            settings.seed,
            lambda: task.overdue(SEARCH_SHARE),
            leeway=Tolerances(settings.tol).constraints,
        )
    if not shortlist.schedules:
        return Answer(
            controls=tuple(selection),
            efforts=selection.texts,
            method=settings.method,
            status="diverged",
            message="Under every plan that was tried, the states or the objective have no finite "
            "value. Run `ocp simulate` to see where.",
            maximize=system.maximize,
        )
    schedules = shortlist.schedules[: max(settings.starts or MOST_PLANS, 2)]
    if any(system.controls[name].switches_freely for name in chosen_whole(system, selection)):
        # The search's grid would move a given schedule's switches, and may lose what it gains.
        schedules = [*(each for each in given if keeps_rules(system, selection, each)), *schedules]
    best = _best(continuous, task, system, selection, schedules)
    best = replace(best, seconds=time.time() - began)
    if shortlist.unfinished and best.status in ("optimal", "infeasible"):
        return cut_short(best, task)
    return replace(best, message=_message(system, best, shortlist))


def check_searchable(settings: Settings, system: System, selection: Selection) -> None:
    """Refuse a method, a mesh, a horizon or a size that the search cannot have."""
    if settings.method != "collocation" or settings.mesh:
        subject = "A fixed mesh" if settings.mesh else f'The method "{settings.method}"'
        check_real(system, selection, subject)
    horizon, count = system.stated_horizon(), 0
    for name in chosen_whole(system, selection):
        control, entry = system.controls[name], entry_name("controls", name)
        varies = not (control.constant or name in selection.efforts)
        if varies and horizon.free and (control.step or horizon.max == math.inf):
            advice = "Remove its step and give it max_switches" if control.step else "Give it a max"
            problem = (
                f"its periods or switches cannot be listed while the horizon is free. {advice}"
            )
            raise NotApplicableError(str(system.error(entry, f"{problem}, or fix the horizon.")))
        count += math.ceil(horizon.max / control.step) if varies and control.step else 1
    if count > MAX_WHOLE_NUMBERS:
        raise system.error(
            "[controls]",
            f"{count:,} whole numbers would be chosen together, over the limit of "
            f"{MAX_WHOLE_NUMBERS:,}. Use longer steps, fewer pulses or smaller groups.",
        )


def _best(
    continuous: Solver,
    task: Task,
    system: System,
    selection: Selection,
    schedules: Sequence[Piecewise],
) -> Answer:
    """The best answer from the `schedules`, once its real controls have had a search too."""
    settings = task.settings
    local = replace(settings, starts=1)
    best = verified(continuous, local, system, selection, schedules[0])
    for schedule in schedules[1:]:
        if not task.overdue():
            best = _better(best, verified(continuous, local, system, selection, schedule))
    start = best.trajectory.controls if best.trajectory else schedules[0]
    choice = _leaves_choice(fixed_values(system, selection, start, spares=True))
    if choice and settings.starts != 1 and not task.overdue():
        best = _better(best, verified(continuous, settings, system, selection, start, spares=True))
    return best


def verified(
    continuous: Solver,
    settings: Settings,
    system: System,
    selection: Selection,
    schedule: Piecewise,
    *,
    spares: bool = False,
) -> Answer:
    """The answer with the schedule's whole numbers, and the best real controls and switching times.

    With `spares`, switches that the schedule does not use may come into use.
    """
    form = fixed_values(system, selection, schedule, spares=spares)
    answer = continuous(settings, form.system, form.selection, [form.forward(schedule)])
    answer = replace(form.restored(answer), search=Search(), continuous_objective=math.nan)
    if answer.trajectory is None:
        return answer
    # A switch that has met another, or left the horizon, lies on a kink, and is better left out.
    again = fixed_values(system, selection, answer.trajectory.controls)
    if len(again.system.controls) < len(form.system.controls):
        local = replace(settings, starts=1)
        fewer = verified(continuous, local, system, selection, answer.trajectory.controls)
        return _better(fewer, answer)
    if _leaves_choice(form):
        return answer
    # With whole numbers alone, the optimum is flat in a limit, until it jumps.
    reports = {
        name: replace(each, shadow_price=math.nan if each.binding else 0.0)
        for name, each in answer.constraints.items()
    }
    return replace(answer, constraints=reports)


def _leaves_choice(form: FixedValues) -> bool:
    """Whether anything is left to optimise once the whole numbers are fixed."""
    given, controls = form.selection.given, form.system.controls
    free = (controls[k].min < controls[k].max for k in form.selection if k not in given)
    return any(free) or form.system.stated_horizon().free


def _better(one: Answer, other: Answer) -> Answer:
    """A verified answer that beats the other; else the one with the better status; else `one`."""
    if usable(one) and usable(other):
        first, second = (Score.of(each, each.achieved_tol or 0.0) for each in (one, other))
        if first.beats(second) or second.beats(first):
            return one if first.beats(second) else other

    def standing(answer: Answer) -> tuple[bool, ...]:
        return answer.status == "optimal", usable(answer), answer.status == "inaccurate"

    return max(one, other, key=standing)


def _message(system: System, answer: Answer, shortlist: Shortlist) -> str:
    """What the status means, where the continuous solve's own message would not say."""
    tried = f"{shortlist.tried:,} plan{'s' * (shortlist.tried != 1)}"
    broken = {name: each for name, each in answer.constraints.items() if not each.satisfied}
    if answer.status == "optimal":
        return (
            f"The search tried {tried} and found nothing better. That is no proof, so there is no "
            "bound. The answer passes every check with its whole numbers fixed."
        )
    if answer.status != "infeasible" or not broken:
        return answer.message
    names = " and ".join(f'"{name}" ({system.constraints[name].text})' for name in broken)
    others = " together" * (len(broken) > 1)
    others += " with the other constraints" * (len(answer.constraints) > len(broken))
    misses = " and ".join(f'"{name}" by {-each.slack:.3g}' for name, each in broken.items())
    return (
        f"{names} cannot be met{others}: the closest of {tried} misses {misses}. Loosen a limit, "
        "or allow other values or more switches."
    )
