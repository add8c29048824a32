"""Is this result right? Three methods side by side, or an audit of a schedule or a derivation."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from ocp import display
from ocp.analysis.checking.schedule_audit import (
    MAX_EXCESS,
    ScheduleAudit,
    audit_schedule,
    objective_size,
)
from ocp.analysis.single.run import attempt, textbook_sweep
from ocp.common.arguments import as_number, as_path
from ocp.common.frozen import FrozenMap
from ocp.common.suggest import listed
from ocp.errors import InputError, NotApplicableError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.ipopt import Options
from ocp.numerics.piecewise import Piecewise, spread
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.results.solution import Solution
from ocp.schedules.forms import Schedule, as_schedule
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.textbook import SweepSettings, TextbookSweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ocp.analysis.checking.adjoint_audit import AdjointAudit

# Methods agree when their objectives are this many tolerances apart at most: 1e-6 by default.
AGREEMENT = 100
LOOSEST_AGREEMENT = 3e-2  # or at a loose tolerance any two answers would agree
# Two methods put a jump at slightly different times. Pieces shorter than this share of the
# horizon are left out of the largest difference, which would otherwise be the whole jump.
SLIVER = 1e-5


@dataclass(frozen=True)
class Difference:
    """The largest difference of a control from collocation's, and its time."""

    largest: float
    time: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Check(display.Tabulated):
    """What `ocp check` found. The verdict is `pass` if `faults` is empty.

    `gaps` holds each method's relative distance from collocation's objective, and `differences`
    that of each control. Both have the textbook sweep too, whose status is never a fault.
    """

    model: Model = field(repr=False)
    controls: tuple[str, ...]
    faults: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    methods: Mapping[str, Solution] = field(default_factory=dict, repr=False)
    not_applicable: Mapping[str, str] = field(default_factory=dict, repr=False)
    agreement: float = field(default=math.nan, repr=False)
    gaps: Mapping[str, float] = field(default_factory=dict)
    differences: Mapping[str, Mapping[str, Difference]] = field(default_factory=dict, repr=False)
    textbook: TextbookSweep | None = field(default=None, repr=False)
    schedule: ScheduleAudit | None = field(default=None, repr=False)
    adjoints: AdjointAudit | None = field(default=None, repr=False)

    @property
    def verdict(self) -> Literal["pass", "fail"]:
        return "fail" if self.faults else "pass"

    @property
    def excess_cost(self) -> float:
        """How much worse the schedule is than the optimum, relatively. NaN without a schedule."""
        return self.schedule.excess_cost if self.schedule else math.nan

    @property
    def wrong_adjoints(self) -> list[str]:
        return self.adjoints.wrong_adjoints if self.adjoints else []

    @property
    def wrong_controls(self) -> list[str]:
        """The controls whose formulas in the adjoints file are wrong."""
        return self.adjoints.wrong_controls if self.adjoints else []

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """The controls of every method, and of the schedule, over one another."""
        return display.plot(self, ax)


def check(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    controls_file: Schedule | None = None,
    adjoints: str | os.PathLike[str] | None = None,
    max_excess: float = MAX_EXCESS,
    sweep_steps: int = SweepSettings.steps,
    sweep_damping: float = SweepSettings.damping,
    sweep_tolerance: float = SweepSettings.tolerance,
    sweep_iterations: int = SweepSettings.max_iterations,
    tol: float = 1e-8,
    nlp_solver: str = "casadi",
    ipopt_options: Options | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
) -> Check:
    """Solve by every method and compare; or audit a `controls_file`, an `adjoints` file, or both.

    `controls` names the controls in use (default: all). `controls_file` may be any schedule that
    `simulate` takes, and fails if its objective is worse than the optimum by more than the share
    `max_excess`. The `sweep_` options set the textbook sweep. The rest are as for `solve`.
    """
    settings = SweepSettings(
        steps=sweep_steps,
        damping=sweep_damping,
        tolerance=sweep_tolerance,
        max_iterations=sweep_iterations,
    )
    if not 0 <= as_number("max_excess", max_excess) < math.inf:
        raise InputError("The largest excess cost is a share of the optimum, such as 0.001.")
    model = as_model(model)
    used = model.select_controls(controls)
    options = Settings(tol=tol, starts=starts, seed=seed, time_limit=time_limit).options
    solve = partial(
        attempt, model, used, nlp_solver=nlp_solver, ipopt_options=ipopt_options, **options
    )
    if used.efforts and controls_file is not None:
        raise NotApplicableError(
            f"This strategy fixes the effort of {listed(used.efforts)}, and a schedule is audited "
            "against an optimum in which every effort is free. Name the controls, as in --controls "
            f"{','.join(dict.fromkeys(map(model.grouping.owner, used)))}."
        )
    # Files are read first, so that a fault in one costs no solve.
    schedule = None if controls_file is None else as_schedule(model, controls_file, used)
    found = Check(model=model, controls=used)
    if adjoints is not None:
        found = _with_adjoints(found, as_path("adjoints", adjoints))
        if schedule is None:
            return found
    optimum, textbook = solve(), textbook_sweep(model, used, **asdict(settings))
    found = replace(found, methods=FrozenMap({"collocation": optimum}), textbook=textbook)
    with np.errstate(all="ignore"):
        if schedule is None:
            found = _with_methods(found, solve)
            return _judged(_measured(found), min(AGREEMENT * tol, LOOSEST_AGREEMENT))
        audit = audit_schedule(schedule, optimum, lambda s: solve(start=s), max_excess=max_excess)
        methods, faults = FrozenMap({"collocation": audit.optimum}), (*found.faults, *audit.faults)
        return _measured(replace(found, methods=methods, schedule=audit, faults=faults))


def _with_adjoints(found: Check, path: str | os.PathLike[str]) -> Check:
    from ocp.analysis.checking.adjoint_audit import audit_adjoints  # loads sympy

    audit = audit_adjoints(found.model, path)
    wrong = {"adjoint equations": audit.wrong_adjoints, "control formulas": audit.wrong_controls}
    wrong |= {"other formulas": audit.wrong_conditions}
    faults = tuple(f"Wrong {kind}: {', '.join(each)}." for kind, each in wrong.items() if each)
    return replace(found, adjoints=audit, faults=faults)


def _with_methods(found: Check, solve: Callable[..., Solution]) -> Check:
    """The sweep has its own start, so that it owes nothing to collocation."""
    problem = problem_of(found.model.system)
    if not (Strategy.of(problem, found.controls).free.any() or problem.horizon.free):
        return replace(
            found, notes=("There is nothing to optimise, so every method only simulates.",)
        )
    methods, skipped = dict(found.methods), {}
    for method, start in (("sweep", None), ("pyomo", methods["collocation"])):
        try:
            methods[method] = solve(method=method, start=start)
        except NotApplicableError as error:
            skipped[method] = str(error).removesuffix(" Use collocation.")
    return replace(found, methods=FrozenMap(methods), not_applicable=FrozenMap(skipped))


def _differences(found: Check, ours: Piecewise, theirs: Piecewise) -> Mapping[str, Difference]:
    end = min(ours.breaks[-1], theirs.breaks[-1])
    breaks = np.unique(np.minimum(np.concatenate([ours.breaks, theirs.breaks]), end))
    widths = np.diff(breaks)
    wide = widths >= min(SLIVER * end, widths.max())
    times = spread(breaks, np.linspace(-0.99, 0.99, 7))[wide].ravel()
    apart, names = np.abs(ours(times) - theirs(times)), list(found.model.controls)
    return FrozenMap(
        {
            name: Difference(float(apart[:, i].max()), float(times[apart[:, i].argmax()]))
            for i, name in enumerate(names)
            if name in found.controls
        }
    )


def _measured(found: Check) -> Check:
    """Every other answer's distance from collocation's."""
    best, textbook = found.methods["collocation"], found.textbook
    if best.trajectory is None or not math.isfinite(best.objective):
        return found
    others = {
        name: (each.objective, each.trajectory.controls)
        for name, each in found.methods.items()
        if each is not best and each.trajectory
    }
    if textbook and textbook.status == "converged":
        others["textbook"] = textbook.objective, Piecewise.lines(textbook.times, textbook.values)
    if found.schedule:
        others["schedule"] = found.schedule.objective, found.schedule.schedule
    size, ours = objective_size(best), best.trajectory.controls
    gaps = {name: abs(each[0] - best.objective) / size for name, each in others.items()}
    differences = {name: _differences(found, ours, each[1]) for name, each in others.items()}
    return replace(found, gaps=FrozenMap(gaps), differences=FrozenMap(differences))


def _judged(found: Check, agreement: float) -> Check:
    """A second method that falls short of the tolerance but agrees all the same is no fault."""
    best = found.methods["collocation"]
    faults: list[str] = []
    notes = list(found.notes)
    for name, each in found.methods.items():
        gap = found.gaps.get(name, math.nan)
        if each.status != "optimal":
            sound = each.evidence is not None and each.evidence.replay_gap <= agreement
            said = f"{name} is {each.status}. {each.message}".replace(" is failed", " failed", 1)
            (notes if sound and gap <= agreement else faults).append(said)
        if gap > agreement:
            better = (each.objective > best.objective) == found.model.maximize
            fault = f"The objectives of {name} and collocation differ by {gap:.1e}"
            if each.status == best.status == "optimal":
                winner = name if better else "collocation"
                fault += f". There are several local optima, and {winner} found the better"
            faults.append(f"{fault}.")
    return replace(found, agreement=agreement, faults=tuple(faults), notes=tuple(notes))
