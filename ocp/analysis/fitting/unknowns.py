"""The values to estimate, and the coordinates in which they are sought.

A positive value's coordinate is its logarithm. That of any other is asinh(value / scale), which
passes through zero and is logarithmic far from it. So a step of 1 is a large one for every value.
R0 is given an interval as if it were one more positive value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import itemgetter
from typing import Any

import numpy as np

from ocp.analysis.reproduction.threshold import basic_number, infection_blocks
from ocp.analysis.submodels import Submodels
from ocp.analysis.values import with_numbers
from ocp.errors import NotApplicableError, OcpError
from ocp.model.model import Model
from ocp.model.observations import SPREADS, Observations
from ocp.numerics.arrays import Array, Indices

# Without a bound, a value is sought within this factor of its first guess.
WIDEST = 1e15
# The smallest sd, relative to the data. Below it, integration error would pass for noise.
LEAST_SD = 1e-6
# The negative binomial's k. At the upper end it is Poisson, for any count below a million.
K_RANGE, K_GUESS = (1e-4, 1e8), 5.0
# Balances the error of a forward difference of log R0 against that of the disease-free state.
DIFFERENCE = 1e-5
# A block whose R0 is below another's by this many standard errors of each plays no part.
OUT_OF_REACH = 5.0


@dataclass(frozen=True)
class Unknown:
    """`scale` is 0 for a positive value. `series` names the data of which it is the spread."""

    name: str
    guess: float
    min: float = 0.0
    max: float = math.inf
    scale: float = 0.0
    series: str = ""

    def value(self, coordinate: Any, functions: Any = np) -> Any:
        """The value at `coordinate`, by the `functions` of NumPy or of CasADi."""
        return self.scale * functions.sinh(coordinate) if self.scale else functions.exp(coordinate)

    def coordinate(self, value: float) -> float:
        if self.scale:
            return math.asinh(value / self.scale)
        return math.log(value) if value > 0 else -math.inf

    def slope(self, coordinate: float) -> float:
        """The derivative of the value in its coordinate."""
        return self.scale * math.cosh(coordinate) if self.scale else math.exp(coordinate)

    @property
    def bounds(self) -> tuple[float, float]:
        """The coordinates of min and max, which may be infinite."""
        return self.coordinate(self.min), self.coordinate(self.max)

    @property
    def search_range(self) -> tuple[float, float]:
        (low, high), centre, reach = self.bounds, self.coordinate(self.guess), math.log(WIDEST)
        return (
            low if math.isfinite(low) else centre - reach,
            high if math.isfinite(high) else centre + reach,
        )


def unknowns_of(model: Model) -> tuple[Unknown, ...]:
    """The entries of [fit], then each spread that the file does not give."""
    spreads = [
        _spread(name, series)
        for name, series in model.data.items()
        if SPREADS[series.noise] and series.spread is None
    ]
    return (*(_fitted(model, name) for name in model.fit), *spreads)


def _fitted(model: Model, name: str) -> Unknown:
    guess, given = {**model.parameters, **model.initial}[name], model.fit[name]
    high = math.inf if given.max is None else given.max
    positive = high > 0 and (guess > 0 or (guess == 0 and name in model.initial))
    low = given.min if given.min is not None else 0.0 if positive else -math.inf
    guess = min(max(guess, low), high)
    if low >= 0 and guess > 0:
        return Unknown(name, guess, low, high)
    # With no other hint of its size, a value is taken to be a small part of its range.
    scale = abs(guess) or ((high - low) / 100 if math.isfinite(high - low) else 1.0)
    return Unknown(name, guess, low, high, scale)


def _spread(name: str, series: Observations) -> Unknown:
    if SPREADS[series.noise] == "k":
        return Unknown(f"{name}.k", K_GUESS, *K_RANGE, series=name)
    size = max(abs(each or 0.0) for each in series.values) if series.noise == "normal" else 1.0
    return Unknown(f"{name}.sd", size or 1.0, LEAST_SD * (size or 1.0), series=name)


@dataclass(frozen=True)
class Quantity:
    """A function of z that gives the coordinate of `unknown`. It is NaN where it has no value.

    It may be the largest of several `parts`, as R0 is of the blocks' own.
    """

    unknown: Unknown
    at: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    parts: tuple[Quantity, ...] = ()


def coordinates(unknowns: Sequence[Unknown]) -> list[Quantity]:
    def coordinate(index: int) -> Quantity:
        return Quantity(unknowns[index], itemgetter(index), lambda z: np.eye(1, len(z), index)[0])

    return [coordinate(index) for index in range(len(unknowns))]


def values_at(unknowns: Sequence[Unknown], z: Array) -> dict[str, float]:
    """The value of each entry of [fit]."""
    pairs = zip(unknowns, z, strict=True)
    return {each.name: float(each.value(at)) for each, at in pairs if not each.series}


def reproduction_number(
    model: Model, unknowns: Sequence[Unknown], best: Array, covariance: Array
) -> Quantity:
    """R0 as `ocp.r0` defines it. Raises an OcpError if it has no value at the `best` fit."""
    places = {each.name: k for k, each in enumerate(unknowns) if not each.series}
    numbers = [
        _number_of(block, unknowns, np.array([places[name] for name in block.fit], int), best)
        for block in infection_blocks(model, always=True)
    ]
    if not (parts := [each for each in numbers if each]):
        raise NotApplicableError("Nobody can be infected.")
    logs, slopes = (
        np.array([p.at(best) for p in parts]),
        np.array([p.gradient(best) for p in parts]),
    )
    reach = OUT_OF_REACH * np.sqrt(np.abs((slopes @ covariance * slopes).sum(axis=1)))
    parts = [parts[k] for k in np.flatnonzero(logs + reach >= (logs - reach).max())] or parts
    if len(parts) == 1:
        return parts[0]

    def largest(z: Array) -> Quantity:
        return parts[int(np.argmax([each.at(z) for each in parts]))]

    return Quantity(
        largest(best).unknown,
        lambda z: largest(z).at(z),
        lambda z: largest(z).gradient(z),
        tuple(parts),
    )


def _number_of(
    block: Model, unknowns: Sequence[Unknown], places: Indices, best: Array
) -> Quantity | None:
    """The R0 of one block, whose unknowns have these `places`. None if nobody can be infected."""
    own = [unknowns[k] for k in places]

    def number(z: Array) -> float:
        changed = with_numbers(block, values_at(own, z))
        if len(changed.equations) > len(block.equations):  # the whole model was read again
            changed = Submodels(changed)(block.equations)
        return float(basic_number(changed))

    if not (value := number(best[places])):
        return None

    @cache
    def known(z: tuple[float, ...]) -> float:
        try:
            return math.log(number(np.array(z)) or math.nan)
        except OcpError:
            return math.nan

    def log_r0(z: Array) -> float:
        return known(tuple(z[places]))

    def gradient(z: Array, among: Sequence[int]) -> Array:
        slopes, centre = np.zeros(len(z)), log_r0(z)
        for index in among:
            ahead = z + DIFFERENCE * np.eye(1, len(z), index)[0]
            slopes[index] = (log_r0(ahead) - centre) / DIFFERENCE
        return slopes

    involved = np.flatnonzero(gradient(best, places.tolist())).tolist()
    return Quantity(Unknown("R0", value), log_r0, partial(gradient, among=involved))
