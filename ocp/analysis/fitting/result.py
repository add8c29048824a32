"""The result of a fit.

Joint draws of the unknowns, by sampling-importance-resampling (Rubin 1988).

The target is the likelihood, with a prior that is flat in the coordinates between their bounds.
Proposals come from a multivariate t distribution. It starts as the normal approximation at the
best fit, and pilot samples adapt it to the target.
"""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp import display
from ocp.analysis.fitting.likelihood import FINE, ROUGH, Likelihood, covariance
from ocp.analysis.fitting.unknowns import Unknown
from ocp.model.model import Model
from ocp.model.observations import count_observations
from ocp.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# The draws returned, and the proposals in each pilot and in the final sample. At the EFFICIENT
# share, the final sample has more effective points than there are draws.
ROWS, PILOT, PROPOSALS = 500, 400, 1600
# Tails this heavy cover those of a likelihood from a dozen observations.
DEGREES_OF_FREEDOM = 6
# The pilots end once the effective sample size is this share of the proposals.
EFFICIENT, MOST_PILOTS = 0.4, 8
# With a smaller effective sample size, the draws would not even give a 95% interval.
LEAST_EFFECTIVE = 100
# Where a standard error is below this, a rough integration's error would distort the weights.
PRECISE = 1e-4


@dataclass(frozen=True, eq=False)
class Draws:
    """A row of coordinates for each draw, and the effective size of the weighted sample."""

    z: Array
    effective: float


def draw(likelihood: Likelihood, best: Array, held: Collection[str], seed: int) -> Draws:
    """The unknowns named in `held` stay at their estimates."""
    random, centre = np.random.default_rng(seed), likelihood.quadratic(best, FINE)
    assert centre is not None
    free = np.array([each.name not in held for each in likelihood.unknowns])
    # The bounds inform as much as a normal prior with the variance of a uniform one.
    information = centre.information + np.diag(12 / (likelihood.upper - likelihood.lower) ** 2)
    mean, scatter = best[free], covariance(information, free)[np.ix_(free, free)]
    rtol = ROUGH if np.linalg.eigvalsh(scatter)[0] > PRECISE**2 else FINE

    def weighted(count: int) -> tuple[Array, Array]:
        unit = random.standard_normal((count, len(mean)))
        unit /= np.sqrt(random.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)
        z = np.tile(best, (count, 1))
        z[:, free] = mean + unit @ np.linalg.cholesky(scatter).T
        allowed = ((z >= likelihood.lower) & (z <= likelihood.upper))[:, free].all(axis=1)
        logs = np.log1p((unit**2).sum(axis=1) / DEGREES_OF_FREEDOM)
        logs *= (DEGREES_OF_FREEDOM + len(mean)) / 2
        logs[allowed] -= [likelihood.cost(each, rtol) for each in z[allowed]]
        logs[~allowed] = -np.inf
        weights = np.exp(logs - logs.max())
        return z, weights / weights.sum()

    for _ in range(MOST_PILOTS):
        z, weights = weighted(PILOT)
        if not (effective := _effective(weights)) or effective > EFFICIENT * PILOT:
            break
        # A pilot with few effective points moves the proposal only a little.
        trust = effective / (effective + 2 * len(mean))
        centred = z[:, free] - weights @ z[:, free]
        mean = mean + trust * (weights @ z[:, free] - mean)
        scatter = scatter + trust * (centred.T * weights @ centred - scatter)
    z, weights = weighted(PROPOSALS)
    if (effective := _effective(weights)) < LEAST_EFFECTIVE:
        return Draws(z[:0], effective)
    # Systematic resampling repeats a proposal only if it weighs more than one row.
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(ROWS) + random.random()) / ROWS)
    return Draws(z[chosen], effective)


def _effective(weights: Array) -> float:
    """Kish's effective sample size, or 0 if no proposal has any weight."""
    return float(np.nan_to_num(1 / (weights @ weights)))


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
class Fit(display.Tabulated):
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
    def notes(self) -> tuple[str, ...]:
        """The warnings that `ocp fit` prints."""
        return tuple(display.fit_notes(self))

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
            likelihood = Likelihood(self.original, self._unknowns).widened(self.dispersion)
            return draw(likelihood, self._best, held, self.seed)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Each series with the fit and its bands. In `ax`, the first series."""
        return display.plot(self, ax)

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = 1) -> Path:
        """Write the report, fitted.toml and draws.csv. Returns the path of the page."""
        return display.save(self, directory, jobs)

    def to_dict(self) -> dict[str, Any]:
        """The JSON document of `ocp fit`."""
        replayed = self.evidence.replayed_log_likelihood
        return {
            "verified": self.verified,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "dispersion": self.dispersion,
            "observations": self.observations,
            "estimates": {name: asdict(each) for name, each in self.estimates.items()},
            "r0": self.r0 and asdict(self.r0),
            "correlations": {name: dict(row) for name, row in self.correlations.items()},
            "rival": self.rival and vars(self.rival) | {"values": dict(self.rival.values)},
            "evidence": asdict(self.evidence)
            | {"replayed_log_likelihood": replayed if math.isfinite(replayed) else None},
            "seed": self.seed,
            "notes": list(self.notes),
        }
