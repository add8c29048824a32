"""The result of an uncertainty analysis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ocp.analysis.icer.present import Ranking
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis
from ocp.analysis.uncertainty.sample import Sample
from ocp.analysis.uncertainty.statistics import Acceptability, Correlation, Interval, R0Spread
from ocp.model.model import Model
from ocp.numerics.arrays import Array


@dataclass(frozen=True)
class Band:
    """A control's median and its ends, as in an Interval, from 0 to each sample's horizon.

    The times are evenly spaced. A decision, or one round of a pulse, is the same at all of them.
    """

    low: tuple[float, ...]
    median: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Spread:
    """One strategy over the samples in which it is `solved`, and the counts of each status.

    `inaccurate` counts those of the `failed` that are verified to a looser tolerance. They enter
    the statistics with their errors.

    `averted` is its effect. `regret` is the objective lost by keeping the nominal schedule, and
    `relative_regret` that as a share of the optimum. They leave out the `breaks` samples, whose
    limits that schedule breaks. `excess` is by how much, for each constraint, over the samples in
    which it is broken. `prcc` is by quantity, then by name. The quantities are the objective, the
    cost, the effect and each outcome.
    """

    name: str
    controls: tuple[str, ...]
    optimal: int
    infeasible: int
    failed: int
    inaccurate: int
    objective: Interval
    horizon: Interval
    outcomes: Mapping[str, Interval]
    averted: Interval
    regret: Interval
    relative_regret: Interval
    breaks: int
    excess: Mapping[str, Interval]
    prcc: Mapping[str, Mapping[str, Correlation]] = field(repr=False)
    bands: Mapping[str, Band] = field(repr=False)

    @property
    def main_prcc(self) -> dict[str, Mapping[str, Correlation]]:
        """That of the objective, and of the cost and the effect if there are such."""
        ranked = ("cost", "effect") if "effect" in self.prcc else ()
        return {each: self.prcc[each] for each in ("objective", *ranked)}

    @property
    def solved(self) -> int:
        """How many samples the statistics rest on."""
        return self.optimal + self.inaccurate


@dataclass(frozen=True, eq=False, kw_only=True)
class UncertaintyData:
    """The result of `uncertainty`. `result["u1+u2"]` is one strategy, and `draws` has each sample.

    `acceptability` and `expected`, the ranking on means, rest on the `compared` samples: those in
    which each strategy is solved or infeasible, leaving aside any that is so in none.
    `r0` is None if no sample has one.
    `resumed` samples were read from the checkpoint file, whose path is `checkpoint`.
    """

    nominal: Study = field(repr=False)
    draws: tuple[Sample, ...] = field(repr=False)
    strategies: tuple[Spread, ...] = field(repr=False)
    acceptability: tuple[Acceptability, ...] = field(repr=False)
    expected: Ranking | None = field(repr=False)
    r0: R0Spread | None = field(default=None, repr=False)
    samples: int
    failed: int
    compared: int
    seed: int
    resumed: int
    checkpoint: Path | None = field(repr=False)
    seconds: float

    @property
    def model(self) -> Model:
        return self.nominal.model

    @property
    def _inputs(self) -> dict[str, Array]:
        return inputs_of(self.model, self.draws)

    @property
    def basis(self) -> Basis | None:
        return self.nominal.basis

    @property
    def verified(self) -> bool:
        """Whether no solve failed, at the nominal values or in any sample."""
        return self.nominal.verified and not self.failed

    @property
    def at_wtp(self) -> Acceptability | None:
        """The point of the acceptability curves at the willingness to pay, if one was given."""
        wtp = self.basis and self.basis.wtp
        return next((each for each in self.acceptability if each.threshold == wtp), None)

    @property
    def _informed(self) -> Acceptability | None:
        """The point of the acceptability curves that has the EVPPI."""
        return next((each for each in self.acceptability if each.evppi), None)

    def __getitem__(self, name: str | Iterable[str]) -> Spread:
        own = self.nominal[name].name
        return next(each for each in self.strategies if each.name == own)


def inputs_of(model: Model, samples: Sequence[Sample]) -> dict[str, Array]:
    """The values of each uncertain name."""
    return {n: np.array([sample.values[n] for sample in samples]) for n in model.uncertainty}


def effect(sample: Sample, name: str, basis: Basis) -> float:
    """What a strategy averts, or gains, against no control in the same sample. NaN if unknown."""
    own = sample.results[name].outcomes.get(basis.outcome, math.nan)
    idle = sample.uncontrolled.get(basis.outcome, math.nan)
    return own - idle if basis.gain else idle - own
