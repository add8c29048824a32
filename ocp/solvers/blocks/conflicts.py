"""Why no plan meets the limits: the constraints that conflict."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.solvers.blocks.master import Master
from ocp.solvers.blocks.work import Part, StoppedError, Work

# The blocks' own constraints that a message names.
MOST_NAMED = 3
ADVICE = "Loosen a limit, or allow more control or time."


def no_package(part: Part, simulated: Mask, met: Mapping[str, Mask]) -> StoppedError:
    """The end of a solve in which no package of one block meets all its own constraints."""
    block = part.block
    if not simulated.any():
        state = block.named(next(iter(part.system.equations)))
        cause = "the equations overflow or become undefined"
        return StoppedError("diverged", f"Under every schedule tried for {state}, {cause}.")
    kept = list(met)
    for name in reversed(list(met)):
        fewer = [each for each in kept if each != name]
        if not (simulated & np.logical_and.reduce([met[each] for each in fewer])).any():
            kept = fewer
    texts = {block.names[name]: part.system.constraints[name].text for name in kept}
    return StoppedError("infeasible", f"{_cannot_be_met(texts)} by any package. {ADVICE}")


def no_reply(part: Part, excess: Array | None) -> StoppedError:
    """The end of a solve in which no reply of one block meets its own constraints.

    `excess` is that of the closest, or None if no schedule could be simulated.
    """
    if excess is None:
        return no_package(part, np.zeros(1, bool), {})
    constraints = part.system.constraints
    once = [name for name, each in constraints.items() if not each.path]
    broken = [name for name, over in zip(once, excess, strict=False) if over > 0] or constraints
    texts = {part.block.names[name]: constraints[name].text for name in broken}
    return StoppedError("infeasible", f"{_cannot_be_met(texts)} by any schedule found. {ADVICE}")


def no_plan(work: Work, master: Master, freely: Master | None, own: Sequence[str]) -> StoppedError:
    """The end of a solve in which no plan meets the shared limits.

    The blocks' `own` constraints are blamed too, unless the limits also conflict in the problem
    that ignores them, `freely`.
    """
    everything = list(range(len(master.limits)))
    if freely is not None and not freely.is_feasible(everything, whole=True):
        master, own = freely, ()
    kept, constraints = master.conflict(), work.blocks.source.constraints
    limits = [master.limits[k] for k in kept]
    names = [*(each.name for each in limits), *own[:MOST_NAMED]]
    others = len(own[MOST_NAMED:])
    unmet = _cannot_be_met({name: constraints[name].text for name in names}, others)
    alone = replace(master, costs=0 * master.costs, usage=master.usage[:, kept], limits=limits)
    misses = zip(limits, alone.mixture().excess.tolist(), strict=True)
    missed = " and ".join(
        f'"{k.name}" by {100 * share:.3g}%' for k, share in misses if share > 1e-9
    )
    detail = f": even the closest plan misses {missed}" if missed else " in whole numbers"
    return StoppedError("infeasible", f"{unmet}{detail}. {ADVICE}")


def _cannot_be_met(texts: Mapping[str, str], others: int = 0) -> str:
    quoted = [f'"{name}" ({text})' for name, text in texts.items()]
    listed = " and ".join(quoted + [f"{others} more like it"] * bool(others))
    return f"{listed} cannot be met{' together' * (len(texts) > 1)}"
