"""A value at a given time, such as I(30), becomes the final value of a state that a pulse sets.

The state is named as the value is written, so a message that names it names what the user wrote.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import (
    POINT,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    names,
    replaced,
    to_text,
    written_out,
)
from ocp.passes.rewriting import Pass
from ocp.problem.answer import Answer
from ocp.problem.problem import problem_of
from ocp.simulation.replay import FINEST, replay
from ocp.system.parts import Pulse, Selection
from ocp.system.system import System
from ocp.verify.tolerances import Tolerances


def recorded_values(source: System, selection: Selection) -> Pass | None:
    """The pass after which no total holds a value at a given time."""
    if not (points := points_by_time(source)):
        return None
    states = {call: to_text(call) for each in points.values() for call in each}
    finals = {call: Call("final", (Name(state),)) for call, state in states.items()}
    system = replace(
        source.with_totals(lambda total: replaced(total, finals)),
        equations={**source.equations, **dict.fromkeys(states.values(), Number(0.0))},
        initial={**source.initial, **dict.fromkeys(states.values(), 0.0)},
        signed=source.signed.union(states.values()),
        pulses=with_recording(source, points),
    )
    return Pass(source, system, selection)


def outcomes_apart(solve: Callable[[System], Answer], tol: float, system: System) -> Answer:
    """The answer of a method that has no jumps, where only outcomes hold values at given times.

    Those come from a replay of its controls, and are as accurate as the states.
    """
    kept = {name: each for name, each in system.outcomes.items() if not calls(each, POINT)}
    answer = solve(replace(system, outcomes=kept))
    if len(kept) == len(system.outcomes) or answer.trajectory is None:
        return answer
    recording = recorded_values(system, Selection())
    assert recording is not None
    problem = problem_of(recording.system.ending_at(answer.horizon))
    run = replay(problem, answer.trajectory.controls, FINEST)
    outcomes = dict(zip(system.outcomes, run.outcomes.tolist(), strict=True))
    share = Tolerances(max(tol, answer.achieved_tol or tol)).first_order
    errors = {name: share * abs(value) for name, value in outcomes.items()}
    return replace(answer, outcomes=outcomes, outcome_errors={**errors, **answer.outcome_errors})


def points_by_time(system: System) -> dict[str, list[Call]]:
    """The values at given times, under a name for each time that no pulse has, such as "t = 30"."""
    points: dict[str, list[Call]] = {}
    for call in dict.fromkeys(c for each in system.totals() for c in calls(each, POINT)):
        name = f"t = {to_text(_time(system, call))}"
        while name in system.pulses:
            name += "'"
        points.setdefault(name, []).append(call)
    return points


def with_recording(system: System, points: Mapping[str, list[Call]]) -> dict[str, Pulse]:
    """The system's pulses, and one that records the `points` of each time, in order of acting.

    A value is that after any pulse at its time, except that I(0) is the initial value.
    """
    first, last = dict[str, Pulse](), dict[str, Pulse]()
    for name, own in points.items():
        time = _time(system, own[0])
        changes = FrozenMap((to_text(call), call.arguments[1]) for call in own)
        fixed = system.parameters.keys() >= set(names(time))
        at_start = fixed and evaluate(time, system.parameters) == 0
        (first if at_start else last)[name] = Pulse(name, (time,), changes, cause=to_text(own[0]))
    return {**first, **system.pulses, **last}


def _time(system: System, point: Call) -> Expression:
    return written_out(point.arguments[0], system.definitions)
