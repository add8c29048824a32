"""The negative log-likelihood of all the data, called the cost, and its local minimisation."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import least_squares

from ocp.analysis.fitting import noise
from ocp.analysis.fitting.predictions import HeldPredictions, Predictions
from ocp.analysis.fitting.unknowns import Unknown, unknowns_of
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices, Mask

# The integrator's tolerances: to compare starts and weigh draws, for profiles, for the estimates.
ROUGH, FINE, FINEST = 1e-6, 1e-8, 1e-11
# A coordinate this near to the end of its range is on it.
ON_BOUND = 1e-5
# The standard error given to a direction that the data say nothing about, so that the information
# has an inverse. It is a factor of 150, more than any profile is followed for.
VAGUE = 5.0
# The step of the differences that give the Hessian, in standard errors, and its longest length.
DIFFERENCE, LONGEST_DIFFERENCE = 1e-2, 1e-3

# A round guess may put one jump on another, where the cost has no gradient. This parts them.
NUDGE = 1e-6
# A descent ends once its steps gain less log-likelihood than this: for a start, and for the fit.
ROUGH_GAIN, FINEST_GAIN = 1e-4, 1e-10
# It also ends once they close less than this share of the gap to a cost that it is compared with.
GAP_SHARE = 2e-3
# Evaluations in one descent. One that converges takes a few dozen.
MOST_EVALUATIONS = 300


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The cost at a point. Its gradient is Jᵀr, and JᵀJ is the Gauss–Newton information."""

    cost: float
    residuals: Array
    jacobian: Array

    @property
    def gradient(self) -> Array:
        return self.jacobian.T @ self.residuals

    @property
    def information(self) -> Array:
        return self.jacobian.T @ self.jacobian


class Likelihood:
    """A function of z, the coordinates of the `unknowns`, between `lower` and `upper`.

    The cost and its derivatives are divided by `dispersion`, which makes a quasi-likelihood.
    The first `fitted` unknowns are entries of [fit]. Those that are `shared` are local to no block.
    """

    def __init__(
        self,
        model: Model,
        unknowns: Sequence[Unknown] | None = None,
        predictions: Predictions | None = None,
    ) -> None:
        self.model = model
        self.unknowns = unknowns_of(model) if unknowns is None else tuple(unknowns)
        self.fitted = sum(not each.series for each in self.unknowns)
        self.shared: Mask = np.ones(len(self.unknowns), bool)
        self.dispersion = 1.0
        self.predictions = predictions or Predictions(model, self.unknowns, model.data)
        self.guess = np.array([each.coordinate(each.guess) for each in self.unknowns])
        self.guess += NUDGE * bool(self.predictions.timing) * np.arange(1, len(self.guess) + 1)
        ranges = np.array([each.search_range for each in self.unknowns])
        self.lower, self.upper = ranges.reshape(-1, 2).T
        self.series = [noise.known_rows(series) for series in model.data.values()]

    @property
    def blocks(self) -> list[Block]:
        """The terms of the cost. That of a coupled model has one."""
        return [Block(self, np.arange(len(self.unknowns)), ~self.shared)]

    def summed(
        self, term: Callable[[Likelihood, Array], Quadratic | None], z: Array
    ) -> Quadratic | None:
        """The sum of a `term` for each block, given its likelihood and its part of z."""
        return term(self, z)

    def widened(self, dispersion: float) -> Likelihood:
        """A copy for data whose variance is `dispersion` times that of their noise."""
        other = copy.copy(self)
        other.dispersion = dispersion
        return other

    def on_bound(self, z: Array) -> Mask:
        return np.asarray(np.minimum(z - self.lower, self.upper - z) < ON_BOUND)

    def terms(self, predicted: Sequence[Array], spreads: Array) -> list[noise.SeriesCost]:
        """The cost of each series, given a prediction for each row."""
        return [
            noise.terms(rows, m[rows.known], float(spread))
            for rows, m, spread in zip(self.series, predicted, spreads, strict=True)
        ]

    def cost(self, z: Array, rtol: float) -> float:
        """The cost at z, which is infinite where the model has no solution."""
        predicted, spreads = self.predictions(z, rtol), self.predictions.spreads(z)[0]
        if predicted is None or not (spreads > 0).all():
            return math.inf
        cost = sum(each.cost for each in self.terms([m[:, 0] for m in predicted], spreads))
        return cost / self.dispersion if math.isfinite(cost) else math.inf

    def quadratic(self, z: Array, rtol: float) -> Quadratic | None:
        """The cost's quadratic model at z, or None where the model has no solution."""
        predicted = self.predictions(z, rtol, derivatives=True)
        spreads, spread_gradients = self.predictions.spreads(z)
        if predicted is None or not (spreads > 0).all():
            return None
        terms = self.terms([m[:, 0] for m in predicted], spreads)
        # A row for each observation, then one for each series' spread.
        roots = np.sqrt([each.spread_curvature for each in terms])
        of_spreads = np.array([each.spread_gradient for each in terms]) / roots
        residuals = np.concatenate([*(each.residuals for each in terms), of_spreads])
        jacobian = np.zeros((len(residuals), len(z)))
        jacobian[: -len(terms), : self.fitted] = np.vstack(
            [
                each.slopes[:, None] * m[rows.known, 1:]
                for each, m, rows in zip(terms, predicted, self.series, strict=True)
            ]
        )
        jacobian[-len(terms) :] = (roots / spreads)[:, None] * spread_gradients
        cost = sum(each.cost for each in terms)
        finite = math.isfinite(cost + residuals @ residuals + np.square(jacobian).sum())
        root = math.sqrt(self.dispersion)
        return Quadratic(cost / root**2, residuals / root, jacobian / root) if finite else None

    def observed_information(self, z: Array) -> Array:
        """The Hessian of the cost, by central differences of its exact gradient.

        They are taken along the axes of the Gauss–Newton information, whose lengths can differ by
        many orders of magnitude. That stands in along an axis that leaves the model's domain,
        and wherever the time of a jump is unknown, since the best fit may then lie on a kink.
        """
        centre = self.quadratic(z, FINEST)
        assert centre is not None
        if self.predictions.timing:
            return centre.information
        curvatures, axes = np.linalg.eigh(centre.information)
        products = []
        for curvature, axis in zip(curvatures, axes.T, strict=True):
            step = min(DIFFERENCE / math.sqrt(abs(curvature) + VAGUE**-2), LONGEST_DIFFERENCE)
            ahead, behind = (self.quadratic(z + side * step * axis, FINEST) for side in (1, -1))
            if ahead and behind:
                products.append((ahead.gradient - behind.gradient) / (2 * step))
            else:
                products.append(curvature * axis)
        hessian = axes @ np.array(products)
        return np.asarray((hessian + hessian.T) / 2)


@dataclass(frozen=True, eq=False)
class Block:
    """One term of a cost. Its unknowns have these `places` in z, and some are `local` to it."""

    likelihood: Likelihood
    places: Indices
    local: Mask

    @property
    def local_places(self) -> Indices:
        return self.places[self.local]

    def given(self, z: Array) -> Likelihood:
        """The likelihood of its local unknowns, with the shared ones as they are in z."""
        own = self.likelihood
        predictions = HeldPredictions(own.predictions, z[self.places], self.local)
        unknowns = list(compress(own.unknowns, self.local))
        return Likelihood(own.model, unknowns, predictions).widened(own.dispersion)


def covariance(information: Array, free: Mask | None = None) -> Array:
    """The inverse of the information, with the unknowns that are not `free` held fixed."""
    block = np.ix_(free, free) if free is not None else np.s_[:, :]
    curvatures, axes = np.linalg.eigh(information[block])
    inverse = np.zeros_like(information)
    inverse[block] = axes / np.maximum(curvatures, VAGUE**-2) @ axes.T
    return inverse


Objective: TypeAlias = Callable[[Array], Quadratic | None]
# At a given cost, the gain below which a descent ends.
Gain: TypeAlias = Callable[[float], float]


@dataclass(frozen=True, eq=False)
class Minimum:
    z: Array
    cost: float
    converged: bool = False


def minimise(objective: Objective, start: Array, lower: Array, upper: Array, gain: Gain) -> Minimum:
    """The point that trust-region Gauss–Newton steps reach, once two gain less than `gain`.

    A log-likelihood is not a sum of squares. So the residuals give SciPy its quadratic model,
    and the `loss` gives it the true cost, by which it accepts steps.
    """
    start = np.clip(start, lower, upper)
    # SciPy takes the size of the start for its first radius, so the start is moved to (1, ..., 1).
    shift, first = start - 1, objective(start)
    if first is None:
        return Minimum(start, math.inf)
    latest, at, costs = first, np.ones(len(start)), [first.cost]

    def residuals(x: Array) -> Array:
        nonlocal latest, at
        if not np.array_equal(x, at):
            if (here := objective(x + shift)) is None:
                return np.full_like(first.residuals, np.nan)
            latest, at = here, x.copy()
        return latest.residuals.copy()

    def loss(squares: Array) -> Array:
        return np.repeat([[2 * latest.cost / len(squares)], [1.0], [0.0]], len(squares), axis=1)

    def stop_when_level(intermediate_result: Any) -> None:
        costs.append(intermediate_result.cost)
        if len(costs) > 2 and costs[-3] - costs[-1] < gain(costs[-1]):
            raise StopIteration

    try:
        result = least_squares(
            residuals,
            at,
            lambda _: latest.jacobian.copy(),
            (lower - shift, upper - shift),
            loss=loss,
            x_scale=1.0,
            ftol=None,
            xtol=1e-12,
            gtol=1e-12,
            max_nfev=MOST_EVALUATIONS,
            callback=stop_when_level,
        )
    except ValueError:  # the model fails just inside a bound, or the step overflows
        return Minimum(start, first.cost)
    return Minimum(result.x + shift, float(result.cost), converged=result.status != 0)


def minimise_kinked(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    gain: Gain,
    kinked: Sequence[int],
    among: Indices | None = None,
) -> Minimum:
    """The minimum from `start`, sought again with the `kinked` coordinates held.

    Steps shrink to nothing at a minimum that lies on a kink, before the other values have settled.
    If coordinates are listed in `among`, only those move.
    """
    if among is None:
        first, among = minimise(objective, start, lower, upper, gain), np.arange(len(start))
    else:
        first = minimise_some(objective, start, among, lower, upper, gain)
    free = np.setdiff1d(among, kinked)
    if len(free) in (0, len(among)) or first.cost == math.inf:
        return first
    second = minimise_some(objective, first.z, free, lower, upper, gain)
    return Minimum(second.z, second.cost, first.converged and second.converged)


def minimise_some(
    objective: Objective, start: Array, free: Indices, lower: Array, upper: Array, gain: Gain
) -> Minimum:
    """The minimum over the `free` coordinates, with the others as they start."""

    def whole(values: Array) -> Array:
        z = start.copy()
        z[free] = values
        return z

    def of_free(values: Array) -> Quadratic | None:
        here = objective(whole(values))
        return here and Quadratic(here.cost, here.residuals, here.jacobian[:, free])

    reached = minimise(of_free, start[free], lower[free], upper[free], gain)
    return Minimum(whole(reached.z), reached.cost, reached.converged)


def descend(likelihood: Likelihood, start: Array, rtol: float, gain: Gain) -> Minimum:
    objective, timing = partial(likelihood.quadratic, rtol=rtol), likelihood.predictions.timing
    return minimise_kinked(objective, start, likelihood.lower, likelihood.upper, gain, timing)


def polish(likelihood: Likelihood, start: Array) -> Minimum:
    return descend(likelihood, start, FINEST, lambda _: FINEST_GAIN)
