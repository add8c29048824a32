"""What each mistake in an adjoints file costs a sweep, in objective and in ICER."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from ocp.analysis.checking.adjoint_audit import AdjointAudit
from ocp.analysis.checking.printed import read_printed
from ocp.analysis.checking.sweeping import Costs, SweepCost, Swept, excess, sweep_with
from ocp.analysis.single.run import simulate, solve_with
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.results.solution import Solution
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.settings import Formula, Printed
from ocp.solvers.sweeps.textbook import TextbookSweep
from ocp.system.parts import Selection

MOST_MISTAKES = 24  # that get a sweep of their own; a family can have hundreds


def mistake_costs(
    audit: AdjointAudit,
    model: Model,
    used: Selection,
    path: str | os.PathLike[str],
    settings: Settings,
    optimum: Solution | None,
) -> Costs:
    """The sweeps with the file's formulas, with the exact ones, and with each mistake alone.

    They all take the steps and the damping with which the exact one converges, unless those are
    given. The `optimum` is solved for only if it is needed.
    """
    try:
        printed = read_printed(model, path)
        exact: TextbookSweep = sweep_with(settings.sweep, model, used)
        if exact.status == "not_applicable":
            return Costs(SweepCost(**Swept.fields_of(exact)))
        optimum = optimum or solve_with(settings, model, used)
    except OcpError as error:  # a derivation can be audited where nothing can be solved
        return Costs(SweepCost("not_applicable", reason=str(error)))
    if settings.sweep.damping is None:
        exact = exact.damped or exact
    common = replace(settings.sweep, steps=exact.steps, damping=exact.damping)
    judge = _Judge(optimum, _uncontrolled(model))

    def swept(formulas: Printed, explain: bool = False) -> SweepCost:
        return judge(sweep_with(replace(common, printed=formulas), model, used, explain=explain))

    wrong = _wrong(audit, printed, model, used)
    alone = {label: swept(printed.using([wrong[label]])) for label in list(wrong)[:MOST_MISTAKES]}
    return Costs(
        swept(printed, explain=True),
        judge(exact),
        FrozenMap(alone),
        optimum.objective if usable(optimum) else math.nan,
        judge.icer(optimum.outcomes) if usable(optimum) else math.nan,
        len(wrong) - len(alone),
    )


def _wrong(
    audit: AdjointAudit, printed: Printed, model: Model, used: Selection
) -> dict[str, Formula]:
    """The wrong formulas that bear on this strategy's sweep, each under a name for a reader."""
    costates, wrong = dict(zip(model.equations, printed.costates, strict=True)), {}
    for formula in printed.formulas:
        kind, name, _ = formula
        if kind == "adjoint" and audit.adjoints[name]:
            wrong[f"adjoint of {name}"] = formula
        elif kind == "final" and audit.conditions[label := f"final({costates[name]})"]:
            wrong[label] = formula
        elif name in used and audit.controls.get(name):
            wrong[f"control {name}"] = formula
    return wrong


def _uncontrolled(model: Model) -> Mapping[str, float]:
    with suppress(OcpError):
        return simulate(model).outcomes
    return {}


@dataclass(frozen=True)
class _Judge:
    """Measures sweeps against the `optimum`. `idle` has the outcomes with no control."""

    optimum: Solution
    idle: Mapping[str, float]

    def __call__(self, result: TextbookSweep) -> SweepCost:
        verified = usable(self.optimum)
        return SweepCost(
            **Swept.fields_of(result),
            excess=excess(result.replayed_objective, self.optimum) if verified else math.nan,
            icer=self.icer(result.outcomes),
        )

    def icer(self, outcomes: Mapping[str, float]) -> float:
        """Against no control. NaN unless there are a cost and a burden, and some is averted."""
        cost, burden = (
            outcomes.get(name, math.nan) - self.idle.get(name, math.nan)
            for name in ("cost", "burden")
        )
        return cost / -burden if -burden > 1e-7 * abs(self.idle.get("burden", 0.0)) else math.nan
