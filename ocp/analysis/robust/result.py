"""The robust schedule, as a solution of the user's own model."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ocp import display
from ocp.analysis.robust.out_of_sample import OutOfSample
from ocp.analysis.transfer import carried_out
from ocp.common.provenance import versions
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise, spread
from ocp.passes.ensemble import Ensemble
from ocp.passes.rewriting import with_curves
from ocp.problem.answer import ConstraintReport, Curves, usable
from ocp.results.solution import Curve, Simulation, Solution
from ocp.system.parts import Selection

# The ensemble and a draw's own simulation may differ by this share of a state's peak. Integration
# errors are far smaller, and a draw that was copied wrongly differs by far more.
AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Solution):
    """The result of `robust`. The objective and the outcomes are means over the draws.

    Each constraint's slack is the least in any draw. The states are those at the nominal values,
    and `draws` has the simulation of each draw, at its `values`. `nominal` is the optimum for the
    nominal values, and `ensemble` the solution with every draw's states and costates.
    `no_fresh_draws` says that a test was asked for, but every possible draw was optimised for.
    """

    values: tuple[Mapping[str, float], ...] = field(repr=False)
    draws: tuple[Simulation, ...] = field(repr=False)
    nominal: Solution = field(repr=False)
    ensemble: Solution = field(repr=False)
    out_of_sample: OutOfSample | None = field(default=None, repr=False)
    no_fresh_draws: bool = field(default=False, repr=False)
    seed: int = field(default=0, repr=False)
    versions: Mapping[str, str] = field(default_factory=versions, repr=False)
    resumed: int = field(default=0, repr=False)
    checkpoint: Path | None = field(default=None, repr=False)

    @property
    def samples(self) -> int:
        return len(self.values)

    def costate(self, name: str) -> Curve:
        raise OcpError(
            f'Each draw has costates of its own. Use ensemble.costate("{name}_draw1") and so on.'
        )

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = None) -> Path:
        """Write the report, results, tables and figures. Returns the path of robust.html."""
        return display.save(self, directory, jobs)


def ensemble_of(model: Model, draws: Sequence[Model], used: Selection) -> tuple[Ensemble, Model]:
    """The ensemble of these draws, and a model in whose names its solution can be read."""
    ensemble = Ensemble(model.system, [each.system for each in draws], used)
    labels = ensemble.each(model.descriptions, lambda name, _: model.descriptions[name])
    return ensemble, model.naming(ensemble.system, labels)


def restated(
    ensemble: Ensemble,
    draws: Sequence[Model],
    found: Solution,
    nominal: Solution,
    values: Sequence[Mapping[str, float]],
) -> Robust:
    """The ensemble's solution in the model's own names, checked against each draw on its own."""
    model, used = nominal.model, ensemble.used

    def at_nominal(curves: Curves) -> Curves | None:
        run = carried_out(model, curves.controls, used)
        return run.trajectory if run else None

    path = found.trajectory
    tol = found.achieved_tol or 0.0
    runs = [carried_out(each, path.controls, used, tol) for each in draws] if path else []
    own: dict[str, Any] = {
        "model": model,
        "controls": tuple(used),
        "efforts": used.texts,
        "constraints": {
            name: _tightest([found.constraints[copy] for copy in ensemble.constraints(name)])
            for name in (model.constraints if found.constraints else ())
        },
    }
    result = Robust(
        **(vars(with_curves(found, at_nominal)) | own),
        values=tuple(values),
        draws=tuple(filter(None, runs)),
        nominal=nominal,
        ensemble=found,
    )
    if usable(found) and (doubt := _doubt(ensemble, result, runs)):
        return replace(result, status="failed", message=doubt, achieved_tol=None)
    return result


def _doubt(ensemble: Ensemble, result: Robust, runs: Sequence[Simulation | None]) -> str:
    """Why the ensemble's answer does not stand for the draws, or "" if it does."""
    assert result.ensemble.trajectory is not None
    states, order = result.ensemble.trajectory.states, list(ensemble.system.equations)
    allowed = max(AGREEMENT, math.sqrt(result.achieved_tol or 0.0))
    for k, run in enumerate(runs):
        columns = [order.index(ensemble.name(name, k)) for name in ensemble.nominal.equations]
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
