"""A free `horizon` in a formula becomes a decision, which a constraint ties to the final time.

Where only the end sees it, as in minimize = "horizon", it is final(t) and needs no decision.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.expr.tree import HORIZON, TIME, Call, Expression, Name, Number, names_used, substitute
from ocp.numerics.piecewise import APART, Piecewise
from ocp.passes.rewriting import Pass, with_decisions
from ocp.system.parts import Constraint, Selection
from ocp.system.system import System

END = Call("final", (Name(TIME),))
# The two are compared by their ratio. Their difference would be small wherever both are, and a
# search would take all such points for feasible.
_RATIO = Call("/", (END, Name(HORIZON)))
TIE = Constraint(HORIZON, Call("log", (_RATIO,)), "==", Number(0.0), path=False, added=True)


def tied_horizon(source: System, selection: Selection) -> Pass | None:
    """The pass after which no parameter stands for a free horizon."""
    if not source.names_free_horizon:
        return None
    horizon = source.stated_horizon()
    system = replace(source.with_totals(_at_end), horizon=replace(horizon, named=False))
    # A definition serves no solver unless another formula uses it.
    needed = (each for _, each in replace(system, definitions={}).formulas())
    if HORIZON not in names_used(needed, system.definitions):
        return Pass(source, system, selection)
    shortest = horizon.min or APART * horizon.max  # so that the ratio has a value
    system = replace(
        system,
        parameters={name: value for name, value in source.parameters.items() if name != HORIZON},
        controls={**source.controls, HORIZON: replace(horizon.decision, min=shortest)},
        constraints={**system.constraints, HORIZON: TIE},
    )
    return TiedHorizon(source, system, Selection((*selection, HORIZON), selection.efforts))


@dataclass(frozen=True, eq=False)
class TiedHorizon(Pass):
    """The last control of `system` is the horizon."""

    def forward(self, schedule: Piecewise) -> Piecewise:
        return with_decisions(schedule, np.array(schedule.breaks[-1:]))


def _at_end(total: Expression) -> Expression:
    """`total` with final(t) for each `horizon` that stands outside its integrals and peaks."""
    if not isinstance(total, Call):
        return END if total == Name(HORIZON) else total
    if total.function == "final":
        return substitute(total, {HORIZON: Name(TIME)})
    if total.function in ("integral", "peak"):
        return total
    return Call(total.function, tuple(map(_at_end, total.arguments)))
