"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ocp.analysis.fitting.blocks import likelihood_of
from ocp.analysis.fitting.draws import Draws, draw
from ocp.analysis.fitting.unknowns import Unknown
from ocp.model.model import Model
from ocp.model.observations import count_observations
from ocp.numerics.arrays import Array


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error and its 95% profile limits.

    A limit is None where the data leave it open. The value is then not `identifiable`, and has no
    standard error.
    """

    value: float
    se: float | None
    low: float | None
    high: float | None
    identifiable: bool
    on_bound: bool = False


@dataclass(frozen=True)
class Profile:
    """The best log-likelihood at each of `values`.

    Where a limit is open, `moves_with` has the power of this value by which others change, and
    `stopped_by` names those whose bounds ended the profile. It is `confined` if the data or a
    bound end it on both sides.
    """

    values: tuple[float, ...]
    log_likelihoods: tuple[float, ...]
    moves_with: Mapping[str, float]
    stopped_by: tuple[str, ...]
    confined: bool


@dataclass(frozen=True)
class Rival:
    """A fit that the data do not rule out, although it lies beyond a profile's limit."""

    log_likelihood: float
    values: Mapping[str, float]


@dataclass(frozen=True)
class FittedSeries:
    """A series beside its predictions. Residuals are deviance residuals. A gap is NaN.

    With binomial noise, both `observed` and `predicted` are numbers of positives.
    """

    times: tuple[float, ...]
    observed: tuple[float, ...]
    predicted: tuple[float, ...]
    residuals: tuple[float, ...]
    spread: float


@dataclass(frozen=True)
class FitEvidence:
    """`reached` of the `starts` led to the best fit. `restarts` came from profiles."""

    starts: int
    reached: int
    restarts: int
    converged: bool
    replayed_log_likelihood: float
    replay_agrees: bool

    @property
    def reproduced(self) -> bool:
        """Whether two starts led to the fit, or the only one did."""
        return self.reached >= min(self.starts, 2)


@dataclass(frozen=True, eq=False, kw_only=True)
class FitData:
    """What `fit` finds. `model` has the estimates for its values, and `original` the guesses.

    Intervals and draws allow for `dispersion` times the variance of the noise.
    """

    model: Model = field(repr=False)
    original: Model = field(repr=False)
    log_likelihood: float
    dispersion: float
    estimates: Mapping[str, Estimate]
    r0: Estimate | None
    correlations: Mapping[str, Mapping[str, float]] = field(repr=False)
    profiles: Mapping[str, Profile] = field(repr=False)
    r0_profile: Profile | None = field(repr=False)
    rival: Rival | None = field(repr=False)
    series: Mapping[str, FittedSeries] = field(repr=False)
    evidence: FitEvidence = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)
    seed: int = field(repr=False)
    _unknowns: tuple[Unknown, ...] = field(repr=False)
    _best: Array = field(repr=False)

    @property
    def observations(self) -> int:
        return count_observations(self.model.data)

    @property
    def aic(self) -> float:
        return 2 * len(self.estimates) - 2 * self.log_likelihood

    @property
    def verified(self) -> bool:
        """Whether the optimiser converged, starts agree, and an independent integrator does."""
        evidence = self.evidence
        return evidence.converged and evidence.reproduced and evidence.replay_agrees

    @property
    def draws(self) -> dict[str, Array]:
        """Joint draws of the entries of [fit], made on first use. Empty if none can be made."""
        z = self._sample.z
        own = self._unknowns[: len(self.model.fit)] if len(z) else ()
        return {each.name: each.value(z[:, i]) for i, each in enumerate(own)}

    @property
    def _unbounded(self) -> list[str]:
        """The entries of [fit] that neither the data nor a bound confines."""
        return [name for name in self.model.fit if not self.profiles[name].confined]

    @cached_property
    def _sample(self) -> Draws:
        if self._unbounded or self.rival:
            return Draws(np.zeros((0, len(self._best))), 0.0)
        spreads = (each.name for each in self._unknowns if each.series)
        held = [name for name in spreads if not self.estimates[name].identifiable]
        with np.errstate(all="ignore"):
            likelihood = likelihood_of(self.original, self._unknowns).widened(self.dispersion)
            return draw(likelihood, self._best, held, self.seed)
