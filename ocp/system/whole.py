"""Controls that take one of a list of values, and the rules on their switches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from ocp.errors import NotApplicableError
from ocp.system.parts import Control, Selection
from ocp.system.system import System

# A duration that falls short by this share of itself does so by rounding alone.
SHORTFALL = 1e-9


def chosen_whole(system: System, selection: Selection) -> list[str]:
    """The controls whose values the strategy chooses from a list."""
    given = Selection.of(selection).given
    return [name for name in selection if system.controls[name].values and name not in given]


def check_real(system: System, selection: Selection, subject: str) -> None:
    """Refuse `subject`, which needs real controls, if the strategy chooses from a list."""
    for name in chosen_whole(system, selection):
        written = next((u for u, members in system.rounds.items() if name in members), name)
        raise NotApplicableError(
            f"{subject} does not apply: {written} takes one of a list of values, and so cannot "
            "change by a little."
        )


def relaxed(system: System) -> System:
    """The system whose controls may take any value between their least and their greatest."""
    controls = {
        name: replace(each, values=(), max_switches=None, min_duration=0.0) if each.values else each
        for name, each in system.controls.items()
    }
    return replace(system, controls=controls)


def nearest(control: Control, level: float) -> float:
    """The one of the control's values that is nearest to `level`."""
    return min(control.values, key=lambda value: abs(value - level))


def switch_times(control: Control, times: Sequence[float], levels: Sequence[float]) -> list[float]:
    """When the control switches, if it has each of `levels` from its time on, and is off before."""
    changes = (old != new for old, new in pairwise([control.off, *levels]))
    return [time for time, changed in zip(times, changes, strict=True) if changed]


def broken_rule(control: Control, switches: Sequence[float], slack: float = 0.0) -> str:
    """How switches at these times break `max_switches` or `min_duration`, or "" if they do not.

    A duration may be short by `slack`.
    """
    if control.max_switches is not None and len(switches) > control.max_switches:
        start = ", counting the start at t = 0" * (switches[0] == 0)
        count = f"{len(switches)} times" if len(switches) > 1 else "once"
        return f"switches {count}{start}, but has max_switches = {control.max_switches}"
    for first, second in pairwise(switches):
        if second - first < control.min_duration * (1 - SHORTFALL) - slack:
            return (
                f"switches at t = {first:.6g} and again at {second:.6g}, but has min_duration = "
                f"{control.min_duration:g}"
            )
    return ""


def sequences(control: Control, periods: int, most: int) -> list[tuple[float, ...]] | None:
    """Every allowed row of values for so many `periods`, or None if there are over `most`."""
    wait = control.min_duration * (1 - SHORTFALL) / (control.step or math.inf)
    allowed = math.inf if control.max_switches is None else control.max_switches
    # Each row so far, after the off value, with its number of switches and the period of the last.
    rows: list[tuple[tuple[float, ...], int, float]] = [((control.off,), 0, -math.inf)]
    for k in range(periods):
        rows = [
            ((*row, value), count, last) if value == row[-1] else ((*row, value), count + 1, k)
            for row, count, last in rows
            for value in control.values
            if value == row[-1] or (count < allowed and k - last >= wait)
        ]
        if len(rows) > most:
            return None
    return [row[1:] for row, _, _ in rows]
