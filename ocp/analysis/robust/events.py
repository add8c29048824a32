"""A pulse of the ensemble: one of its times, acting on the copies of several draws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ocp.common.frozen import FrozenMap
from ocp.expr.printer import to_text
from ocp.expr.tree import Expression, Name, substitute
from ocp.model.parts import Pulse


def copied_events(pulse: Pulse, renamings: Sequence[Mapping[str, Expression]]) -> Iterator[Pulse]:
    """A pulse for each time. `renamings` has, for each draw, the names that are its own."""
    for k, time in enumerate(pulse.times):
        members = {name: each[k] for name, each in pulse.members.items()}
        changes = {}
        for renaming in renamings:
            own = {**renaming, **{u: renaming[z] for u, z in members.items() if z in renaming}}
            for state, change in pulse.changes.items():
                changes[to_text(substitute(Name(state), renaming))] = substitute(change, own)
        shared = FrozenMap((u, (z,)) for u, z in members.items() if z not in renamings[0])
        yield Pulse(pulse.label, (substitute(time, renamings[0]),), FrozenMap(changes), shared)


def as_entry(event: Pulse) -> dict[str, str]:
    """Its table in a model file, in which the value of each round is a constant control."""
    decisions = {name: Name(member) for name, (member,) in event.members.items()}
    changes = {x: to_text(substitute(each, decisions)) for x, each in event.changes.items()}
    return {"label": event.label, "at": to_text(event.times[0]), **changes}
