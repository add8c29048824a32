"""The ensemble of a model's draws, and its solution restated for the model itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.analysis.robust.present import Robust
from ocp.analysis.transfer import carried_out
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise, spread
from ocp.passes.costs import without_costs
from ocp.passes.ensemble import Ensemble
from ocp.passes.rewriting import with_curves
from ocp.problem.answer import ConstraintReport, Curves, usable
from ocp.results.solution import Simulation, Solution
from ocp.system.parts import Selection

# The ensemble and a draw's own simulation may differ by this share of a state's peak. Integration
# errors are far smaller, and a draw that was copied wrongly differs by far more.
AGREEMENT = 1e-4


def ensemble_of(model: Model, draws: Sequence[Model], used: Selection) -> tuple[Ensemble, Model]:
    """The ensemble of these draws, and a model in whose names its solution can be read."""
    nominal, *systems = (without_costs(each.system) for each in (model, *draws))
    ensemble = Ensemble(nominal, systems, used)
    labels = ensemble.each(model.descriptions, lambda name, _: model.descriptions[name])
    return ensemble, model.naming(ensemble.system, labels)


def restated(
    ensemble: Ensemble,
    draws: Sequence[Model],
    together: Solution,
    nominal: Solution,
    values: Sequence[Mapping[str, float]],
) -> Robust:
    """The ensemble's solution in the model's own names, checked against each draw on its own."""
    model, used = nominal.model, ensemble.used

    def at_nominal(curves: Curves) -> Curves | None:
        run = carried_out(model, curves.controls, used)
        return run.trajectory if run else None

    path = together.trajectory
    tol = together.achieved_tol or 0.0
    runs = [carried_out(each, path.controls, used, tol) for each in draws] if path else []
    own: dict[str, Any] = {
        "model": model,
        "controls": tuple(used),
        "efforts": used.texts,
        "constraints": {
            name: _tightest([together.constraints[copy] for copy in ensemble.constraints(name)])
            for name in (model.constraints if together.constraints else ())
        },
    }
    result = Robust(
        **(vars(with_curves(together, at_nominal)) | own),
        values=tuple(values),
        draws=tuple(filter(None, runs)),
        nominal=nominal,
        ensemble=together,
    )
    if usable(together) and (doubt := _doubt(ensemble, result, runs)):
        return replace(result, status="failed", message=doubt, achieved_tol=None)
    return result


def _doubt(ensemble: Ensemble, result: Robust, runs: Sequence[Simulation | None]) -> str:
    """Why the ensemble's answer does not stand for the draws, or "" if it does."""
    assert result.ensemble.trajectory is not None
    states, order = result.ensemble.trajectory.states, list(ensemble.system.equations)
    allowed = max(AGREEMENT, math.sqrt(result.achieved_tol or 0.0))
    for k, run in enumerate(runs):
        columns = [order.index(ensemble.name(name, k)) for name in result.model.equations]
        copy = Piecewise(states.breaks, states.coefficients[..., columns])
        if (
            run is None
            or run.trajectory is None
            or not _agree(copy, run.trajectory.states, allowed)
        ):
            return f"Simulated on its own, draw {k + 1} does not follow the trajectory solved for."
    if result.trajectory is None:
        return (
            "The schedule suits the draws, but the model diverges under it at the nominal values."
        )
    return ""


def _agree(one: Piecewise, other: Piecewise, share: float) -> bool:
    # A state that should stay at zero holds only rounding errors of the others.
    sizes = one.peaks() + 1e-9 * one.peaks().max()
    # At a break, rounding would decide which side of a pulse is seen.
    times = spread(one.breaks, np.array([-0.9, 0.9]))
    return bool((np.abs(one(times) - other(times)) <= share * sizes).all())


def _tightest(reports: Sequence[ConstraintReport]) -> ConstraintReport:
    """One constraint over all draws. Its limit is in each, so their shadow prices add up."""
    satisfied = all(each.satisfied for each in reports)
    spans: list[tuple[float, float]] = []
    for start, end in sorted(s for r in reports if r.satisfied == satisfied for s in r.active):
        if spans and start <= spans[-1][1]:
            start, before = spans.pop()
            end = max(end, before)
        spans.append((start, end))
    return ConstraintReport(
        slack=min(each.slack for each in reports),
        satisfied=satisfied,
        binding=any(each.binding for each in reports),
        shadow_price=sum(each.shadow_price for each in reports),
        active=tuple(spans),
    )
