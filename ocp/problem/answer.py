"""What a simulation and a solver return. Components are in the order of the system."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeAlias, TypeVar

from ocp.common.frozen import FrozenMap
from ocp.numerics.piecewise import Piecewise

ArcKind: TypeAlias = Literal["min", "max", "interior"]
Status: TypeAlias = Literal["optimal", "inaccurate", "infeasible", "diverged", "failed"]


@dataclass(frozen=True)
class Arc:
    """A stretch of time in which a control stays at one bound, or between the two."""

    start: float
    end: float
    kind: ArcKind


@dataclass(frozen=True)
class ConstraintReport:
    """How a constraint fares in the replay.

    `slack` is the least distance to the limit, in the constraint's units, and negative when
    broken. `shadow_price` is the change of the optimal objective for each unit added to the
    right-hand side. `active` lists when a constraint that holds at all times binds or is broken.
    """

    slack: float
    satisfied: bool
    binding: bool
    shadow_price: float = math.nan
    active: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True)
class Evidence:
    """The measurements behind a status. All are relative; docs/method.md defines them."""

    replay_gap: float
    pontryagin_gap: float
    transversality_gap: float
    constraint_violation: float
    most_negative: float
    most_negative_state: str | None
    failed_checks: tuple[str, ...]
    second_order: float = math.nan


@dataclass(frozen=True, eq=False)
class Curves:
    """Controls, and the states and costates that the independent integrator found for them.

    Components follow the system's order. Costates have the objective's sign: each is the
    derivative of the objective with respect to its state. `multipliers` are the densities in
    time of the path constraints' multipliers, on `left - right`, with the same sign.
    """

    controls: Piecewise
    states: Piecewise
    costates: Piecewise | None = None
    multipliers: Piecewise | None = None


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """A schedule that no small change improves.

    `refined` says that it was verified, if only loosely. Otherwise its objective is that of the
    best schedule that was reached in its basin. Only the runner-up keeps its `trajectory`,
    and only if it is a different policy from the best.
    """

    objective: float
    refined: bool
    trajectory: Curves | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Search:
    """How many starts were descended from, and the distinct local optima found, best first."""

    starts: int = 0
    local_optima: tuple[LocalOptimum, ...] = ()


@dataclass(frozen=True)
class Bound:
    """No plan has a better objective than `value`. The relative `gap` from the answer's objective
    includes the error of integration."""

    value: float
    gap: float


@dataclass(frozen=True)
class Round:
    """One solve on one mesh. `start` counts, from 1, the local optima that were refined.

    `outcome` names how it ended. `note` says why it was set aside, and is empty if it was not.
    `best` is the objective of the best answer so far, and `tolerance` is IPOPT's, if it ran.
    """

    start: int
    intervals: int
    nodes: int
    solver: str
    iterations: int
    objective: float
    error_estimate: float
    best: float
    note: str = ""
    outcome: str = ""
    tolerance: float = math.nan


@dataclass(frozen=True, eq=False, kw_only=True)
class Totals:
    """A trajectory, and what it comes to. A number that is not known is NaN."""

    objective: float = math.nan
    horizon: float = math.nan
    outcomes: Mapping[str, float] = field(default_factory=dict)
    constraints: Mapping[str, ConstraintReport] = field(default_factory=dict, repr=False)
    trajectory: Curves | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, dict):
                object.__setattr__(self, name, FrozenMap(value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer(Totals):
    """One strategy's controls, with the evidence for them. Only a verified one is `optimal`."""

    controls: tuple[str, ...]
    method: str
    status: Status
    message: str = ""
    error_estimate: float = math.nan
    outcome_errors: Mapping[str, float] = field(default_factory=dict, repr=False)  # absolute
    arcs: Mapping[str, tuple[Arc, ...]] = field(default_factory=dict, repr=False)
    evidence: Evidence | None = field(default=None, repr=False)
    # With held controls: the optimum when they may vary freely.
    continuous_objective: float = field(default=math.nan, repr=False)
    # The final mesh: its times and the degree of each interval.
    mesh: tuple[tuple[float, ...], tuple[int, ...]] = field(default=((), ()), repr=False)
    fixed_mesh: bool = field(default=False, repr=False)  # the user chose it
    seconds: float = field(default=0.0, repr=False)
    # The tightest tolerance at which every check passed.
    achieved_tol: float | None = field(default=None, repr=False)
    search: Search = field(default=Search(), repr=False)
    history: tuple[Round, ...] = field(default=(), repr=False)
    # Features of the optimum that probably come from the model's form, and doubts of the search.
    warnings: tuple[str, ...] = field(default=(), repr=False)
    # For each control that the strategy does not let vary: "constant", or its given formula.
    efforts: Mapping[str, str] = field(default_factory=dict, repr=False)
    maximize: bool = field(default=False, repr=False)
    # Only where every choice of whole numbers was accounted for.
    bound: Bound | None = field(default=None, repr=False)


# An `Answer`, or a result that is one.
AnyAnswer = TypeVar("AnyAnswer", bound=Answer)


class Graded(Protocol):
    """A solution, or what is kept of one."""

    @property
    def status(self) -> str: ...

    @property
    def achieved_tol(self) -> float | None: ...


def usable(solution: Graded) -> bool:
    """Whether its numbers count: it is verified, if only to a looser tolerance than was asked."""
    if solution.status == "inaccurate":
        return solution.achieved_tol is not None
    return solution.status == "optimal"
