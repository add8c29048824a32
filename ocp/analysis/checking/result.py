"""The result of a check."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from ocp.analysis.checking.convergence import Convergence
from ocp.analysis.checking.schedule_audit import ScheduleAudit
from ocp.analysis.checking.sweeping import Sweep
from ocp.model.model import Model
from ocp.results.solution import Solution

if TYPE_CHECKING:
    from ocp.analysis.checking.adjoint_audit import AdjointAudit


@dataclass(frozen=True)
class Difference:
    """The largest difference of a control from collocation's, and its time."""

    largest: float
    time: float


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckData:
    """What `ocp check` found. The verdict is `pass` if `faults` is empty.

    `gaps` holds each method's relative distance from collocation's objective, and `differences`
    that of each control. Both have the textbook sweep too, whose status is never a fault.
    If that converges to a clearly worse objective, `textbook_cause` says why.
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
    textbook: Sweep | None = field(default=None, repr=False)
    textbook_cause: str = field(default="", repr=False)
    convergence: Convergence | None = field(default=None, repr=False)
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
