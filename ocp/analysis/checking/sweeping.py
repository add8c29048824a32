"""An author's sweep, repeated: alone, against the verified optimum, and one mistake at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

from ocp.analysis.rivals import objective_scale
from ocp.analysis.single import present
from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.display import Ending
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.report.document import Chart, Document, untitled
from ocp.report.text import number, percent
from ocp.results.solution import Curve, Simulation, Solution, index_of, selection_of
from ocp.solvers.sweeps import textbook
from ocp.solvers.sweeps.settings import (
    USUAL_ITERATIONS,
    USUAL_STEPS,
    USUAL_TOLERANCE,
    Printed,
    SweepSettings,
)
from ocp.solvers.sweeps.textbook import TextbookSweep

# A sweep disagrees with the optimum if its objective is worse by more than this share.
WORSE = 1e-3
# A cause is tested by a sweep with a tolerance so much tighter, or with so many times the steps.
TIGHTER, TIGHTEST, FINER = 1e3, 1e-11, 4
MOST_TESTED_STEPS = 100_000


class Cause(StrEnum):
    """Why a sweep's result is not the verified one."""

    STOPPED_EARLY = "stopped early"
    FEW_STEPS = "too few steps"
    NO_CONVERGENCE = "no convergence"
    POORER_OPTIMUM = "a poorer local optimum"
    OTHER_OPTIMUM = "another optimum"
    WRONG_FORMULAS = "wrong formulas"
    NOT_APPLICABLE = "does not apply"
    UNVERIFIED = "no verified optimum"


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweep(TextbookSweep, Simulation):
    """The result of `sweep`, whose curves are read by the names of its model."""

    controls: tuple[str, ...]
    _command = "sweep"

    def costate(self, name: str) -> Curve:
        """The costate of a state as a function of a time, or of an array of times."""
        costates = self._path().costates
        assert costates is not None
        return self._curve(costates, index_of("state", name, self.model.equations))

    def _fields(self) -> Mapping[str, Any]:
        own = ("status", "reason", "controls", "steps", "damping", "iterations", "seconds")
        totals = ("objective", "replayed_objective", "outcomes")
        return {name: getattr(self, name) for name in (*own, *totals)}

    def _as_document(self) -> Document:
        charts = [Chart(self._command, self._figure)] if self.trajectory else []
        return Document(
            title=self.model.title,
            findings=[ending(self)],
            sections=[untitled(present.outcome_table(self), *charts)],
        )

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(verified=self.status == "converged")


def sweep(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    steps: int | None = None,
    tolerance: float = USUAL_TOLERANCE,
    damping: float | None = None,
    start: float | None = None,
    iterations: int | None = None,
    adjoints: str | os.PathLike[str] | None = None,
) -> Sweep:
    """What the forward-backward sweep of the papers reaches. It is not verified: read its `status`.

    It takes `steps` of RK4: by default 1,000, or as many as RK4 needs to be stable. The controls
    begin at the value `start` (default: off), and each update keeps the share `damping` of them
    (default: 0.5). It stops at a relative change of `tolerance`, or after so many `iterations`.
    The formulas of an `adjoints` file take the place of the exact ones.
    """
    settings = SweepSettings(
        steps=steps, tolerance=tolerance, damping=damping, start=start, iterations=iterations
    )
    model = as_model(model)
    return sweep_with(with_adjoints(settings, model, adjoints), model, controls)


def sweep_with(
    settings: SweepSettings, model: Model, controls: Iterable[str] | None, *, explain: bool = True
) -> Sweep:
    """The sweep with these settings. To `explain` a failure may take further sweeps."""
    used = model.select_controls(controls)
    reached = textbook.sweep(model.system, used, settings, explain=explain)
    return Sweep(model=model, controls=tuple(used), **vars(reached))


def with_adjoints(
    settings: SweepSettings, model: Model, path: str | os.PathLike[str] | None
) -> SweepSettings:
    """`settings`, with the formulas of the adjoints file if there is one."""
    if path is None:
        return settings
    from ocp.analysis.checking.printed import read_printed  # loads SymPy

    return replace(settings, printed=read_printed(model, as_path("adjoints", path)))


def ending(result: TextbookSweep) -> str:
    """How a sweep ended and why, in a sentence or two."""
    count = f"{result.iterations} iteration{'s' * (result.iterations != 1)}"
    endings = {
        "converged": f"The textbook sweep converged in {count}, with {result.steps} steps.",
        "diverged": f"The textbook sweep diverged in iteration {result.iterations}.",
        "cycling": f"The textbook sweep was cycling after {count}.",
        "unfinished": "The textbook sweep did not finish.",
    }
    reason = result.reason.replace("The sweep", "The textbook sweep")
    return f"{endings.get(result.status, '')} {reason}".strip()


@dataclass(frozen=True)
class Swept:
    """A sweep without its curves. It has numbers only if its `status` is "converged".

    `objective` is its own figure. `replayed_objective` and `outcomes` are those of its controls.
    """

    status: str
    objective: float = math.nan
    reason: str = ""
    iterations: int = 0
    steps: int = 0
    damping: float = math.nan
    replayed_objective: float = math.nan
    outcomes: Mapping[str, float] = field(default_factory=dict)

    @staticmethod
    def fields_of(result: TextbookSweep) -> dict[str, Any]:
        return {name: getattr(result, name) for name in Swept.__dataclass_fields__}


@dataclass(frozen=True)
class SweepCost(Swept):
    """A sweep, with the relative `excess` of its controls' objective over the verified optimum's,
    and their `icer` against no control."""

    excess: float = math.nan
    icer: float = math.nan


@dataclass(frozen=True)
class Costs:
    """The `sweep` with an author's formulas, that with the `exact` ones, and that with each of the
    `mistakes` alone, of which some may be `left_out`. The optimum's figures stand beside them."""

    sweep: SweepCost
    exact: SweepCost | None = None
    mistakes: Mapping[str, SweepCost] = field(default_factory=FrozenMap)
    optimal_objective: float = math.nan
    optimal_icer: float = math.nan
    left_out: int = 0


def excess(objective: float, optimum: Solution) -> float:
    """How much worse `objective` is than the optimum's, as a share of that unless it is 0."""
    worse = (objective - optimum.objective) * (-1 if optimum.maximize else 1)
    return worse / (abs(optimum.objective) or 1.0)


def excess_text(share: float) -> str:
    """Such as "11.4%", or "3e-7" for a share too small to matter."""
    return percent(share) if abs(share) >= WORSE / 10 else number(share, 1)


def is_worse(result: Swept | TextbookSweep, optimum: Solution) -> bool:
    """Whether its own objective, or that of its controls, is clearly worse than the optimum's."""
    both = [excess(each, optimum) for each in (result.objective, result.replayed_objective)]
    if all(each <= WORSE for each in both):
        return False
    # An optimum whose terms cancel to nearly 0 is no yardstick.
    allowed = WORSE * objective_scale(optimum) / (abs(optimum.objective) or 1.0)
    return not all(each <= allowed for each in both)


def cause(
    result: Swept | TextbookSweep,
    optimum: Solution,
    settings: SweepSettings,
    weights: Mapping[str, float] | None = None,
) -> Cause:
    """Why a converged sweep misses the optimum's objective, or else the outcomes in `weights`.

    The sweep is run again with the exact formulas, then with a tighter tolerance too, and then with
    more steps too. The cause is the first change that halves its distance from the optimum.
    """

    def distance(other: Swept | TextbookSweep) -> float:
        if weights:
            return sum(w * abs(other.outcomes[n] - optimum.outcomes[n]) for n, w in weights.items())
        both = (other.objective, other.replayed_objective)
        return max(abs(each - optimum.objective) for each in both)

    settings = replace(settings, steps=result.steps, damping=result.damping)
    tighter = max(min(settings.tolerance / TIGHTER, USUAL_TOLERANCE), TIGHTEST)
    patient = 4 * max(result.iterations, USUAL_ITERATIONS)
    finer = min(FINER * result.steps, MOST_TESTED_STEPS)
    changes: dict[Cause, dict[str, Any]] = {
        Cause.WRONG_FORMULAS: {"printed": Printed()},
        Cause.STOPPED_EARLY: {"tolerance": tighter, "iterations": patient},
        Cause.FEW_STEPS: {"steps": max(finer, result.steps, USUAL_STEPS)},
    }
    if not settings.printed.file:
        del changes[Cause.WRONG_FORMULAS]
    for suspect, change in changes.items():
        changed = replace(settings, **change)
        again = textbook.sweep(optimum.model.system, selection_of(optimum), changed, explain=False)
        if again.status == "converged":
            if not distance(again) >= distance(result) / 2:
                return suspect
            result, settings = again, changed
        elif suspect is Cause.STOPPED_EARLY and settings.tolerance > USUAL_TOLERANCE:
            return suspect  # so loose a test passed a sweep that never settles
    if not math.isclose(result.objective, result.replayed_objective, rel_tol=WORSE):
        return Cause.FEW_STEPS  # although more of them do not converge
    poorer = excess(result.replayed_objective, optimum) > max(optimum.achieved_tol or 0.0, 1e-6)
    return Cause.POORER_OPTIMUM if poorer else Cause.OTHER_OPTIMUM
