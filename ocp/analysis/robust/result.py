"""The robust schedule, as a solution of the user's own model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ocp.analysis.robust.out_of_sample import OutOfSample
from ocp.common.provenance import versions
from ocp.errors import OcpError
from ocp.results.solution import Curve, Simulation, Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustData(Solution):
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
