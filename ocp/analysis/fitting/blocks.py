"""The likelihood of a model of independent blocks, such as districts, which is the sum of theirs.

An unknown that only one block uses is local to it, and the others are shared. With the shared ones
held, each block is a small fit of its own. A coupled model has no local unknowns.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ocp.analysis.fitting.likelihood import (
    FINE,
    ON_BOUND,
    VAGUE,
    Block,
    Likelihood,
    Quadratic,
    covariance,
)
from ocp.analysis.fitting.predictions import JoinedPredictions, Predictions
from ocp.analysis.fitting.unknowns import Unknown, unknowns_of
from ocp.analysis.submodels import Submodels, independent_blocks
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices
from ocp.passes.blocks import FEWEST_BLOCKS
from ocp.simulation.derivatives import Steppers

# Blocks that have no local unknowns are quicker as one system, up to this many states.
MOST_STATES_TOGETHER = 100
# The results that each block remembers, since a step in one block leaves the others as they were.
REMEMBERED = 4
# An Expansion holds within this many standard errors of its centre, and this far in any coordinate.
# There, a curvature that is a tenth out would move a limit by 0.0003 standard errors.
RADIUS = 0.1


def submodels_of(model: Model) -> list[Model]:
    """The model of each block that has data, or the model itself if it is best left whole."""
    if len(model.data) < 2:
        return [model]
    blocks = independent_blocks(model, {name: each.formula for name, each in model.data.items()})
    if len(blocks) < FEWEST_BLOCKS or not all(states for states, _ in blocks):
        return [model]
    submodel = Submodels(model)
    models = [submodel(states, data) for states, data in blocks if data]
    users = Counter(name for each in models for name in each.fit)
    with_local = sum(any(users[name] == 1 for name in each.fit) for each in models)
    worthwhile = with_local >= FEWEST_BLOCKS or len(model.equations) > MOST_STATES_TOGETHER
    return models if worthwhile and len(models) > 1 else [model]


def likelihood_of(model: Model, unknowns: Sequence[Unknown] = ()) -> Likelihood:
    """The likelihood of the model's data, block by block where it has several."""
    unknowns, models = tuple(unknowns) or unknowns_of(model), submodels_of(model)
    return SumOfBlocks(model, unknowns, models) if len(models) > 1 else Likelihood(model, unknowns)


def places_of(models: Sequence[Model], unknowns: Sequence[Unknown]) -> list[Indices]:
    """For each model, the places of its own among the unknowns."""
    fitted = {each.name: k for k, each in enumerate(unknowns) if not each.series}
    spreads = {each.series: k for k, each in enumerate(unknowns) if each.series}
    return [
        np.array([*map(fitted.get, m.fit), *(spreads[y] for y in m.data if y in spreads)], np.intp)
        for m in models
    ]


class SumOfBlocks(Likelihood):
    """The likelihood of `model`, from those of the `models` of its blocks."""

    def __init__(self, model: Model, unknowns: Sequence[Unknown], models: Sequence[Model]) -> None:
        places = places_of(models, unknowns)
        users = np.bincount(np.concatenate(places), minlength=len(unknowns))
        steppers: Steppers = {}
        blocks = []
        for submodel, own in zip(models, places, strict=True):
            its = [unknowns[k] for k in own]
            predictions = Predictions(submodel, its, submodel.data, steppers)
            blocks.append(Block(_Remembering(submodel, its, predictions), own, users[own] == 1))
        parts = [(b.likelihood.predictions, b.places, b.likelihood.model.data) for b in blocks]
        super().__init__(model, unknowns, JoinedPredictions(parts, model.data))
        self._blocks, self.shared = blocks, users != 1

    @property
    def blocks(self) -> list[Block]:
        return self._blocks

    def widened(self, dispersion: float) -> Likelihood:
        other = copy.copy(self)
        other.dispersion = dispersion
        other._blocks = [
            replace(b, likelihood=b.likelihood.widened(dispersion)) for b in self.blocks
        ]
        return other

    def cost(self, z: Array, rtol: float) -> float:
        return sum(each.likelihood.cost(z[each.places], rtol) for each in self.blocks)

    def quadratic(self, z: Array, rtol: float) -> Quadratic | None:
        return self.summed(lambda likelihood, own: likelihood.quadratic(own, rtol), z)

    def summed(
        self, term: Callable[[Likelihood, Array], Quadratic | None], z: Array
    ) -> Quadratic | None:
        """Each block's rows are rotated into one for each unknown, which keeps Jᵀr and JᵀJ."""
        cost, rows = 0.0, []
        for block in self.blocks:
            if (own := term(block.likelihood, z[block.places])) is None:
                return None
            width, cost = own.jacobian.shape[1], cost + own.cost
            triangle = np.linalg.qr(np.column_stack([own.jacobian, own.residuals]), "r")[:width]
            rows.append(np.zeros((len(triangle), len(z) + 1)))
            rows[-1][:, [*block.places[:width], -1]] = triangle
        stacked = np.vstack(rows)
        return Quadratic(cost, stacked[:, -1], stacked[:, :-1])

    def observed_information(self, z: Array) -> Array:
        hessian = np.zeros((len(z), len(z)))
        for block in (each for each in self.blocks if len(each.places)):
            own = block.likelihood.observed_information(z[block.places])
            hessian[np.ix_(block.places, block.places)] += own
        return hessian


class _Remembering(Likelihood):
    """A block's likelihood, which does not simulate again at a point that it has just seen."""

    def __init__(self, model: Model, unknowns: Sequence[Unknown], predictions: Predictions) -> None:
        super().__init__(model, unknowns, predictions)

        @lru_cache(REMEMBERED)
        def recall(method: Callable[..., object], own: Likelihood, z: bytes, rtol: float) -> object:
            return method(own, np.frombuffer(z), rtol)

        self._recall: Callable[..., Any] = recall

    def cost(self, z: Array, rtol: float) -> float:
        return float(self._recall(Likelihood.cost, self, z.tobytes(), rtol))

    def quadratic(self, z: Array, rtol: float) -> Quadratic | None:
        return cast(Quadratic | None, self._recall(Likelihood.quadratic, self, z.tobytes(), rtol))


def of_block(block: Block, z: Array) -> Quadratic | None:
    """The block's cost, with a column for each unknown of the whole."""
    if (own := block.likelihood.quadratic(z[block.places], FINE)) is None:
        return None
    jacobian = np.zeros((len(own.residuals), len(z)))
    jacobian[:, block.places] = own.jacobian
    return replace(own, jacobian=jacobian)


class Expansion:
    """Each block's least cost as a quadratic in the shared unknowns, about `centre`.

    The local values there must be the best for the shared ones. They follow those by `slopes`,
    which are the Schur complement's; one that is on a bound stays there.
    """

    def __init__(self, likelihood: Likelihood, centre: Array, lower: Array, upper: Array) -> None:
        self.centre, self._shared = centre, np.flatnonzero(likelihood.shared)
        self._bounds = lower, upper
        count, free = len(self._shared), np.minimum(centre - lower, upper - centre) >= ON_BOUND
        self.slopes = np.zeros((len(centre), count))
        self.slopes[self._shared] = np.eye(count)
        self._terms: dict[Block, tuple[Any, ...]] = {}
        for block in likelihood.blocks:
            here = block.likelihood.quadratic(centre[block.places], FINE)
            assert here is not None
            inverse = covariance(here.information, block.local & free[block.places])
            along = self.slopes[block.places]
            self.slopes[block.places] = along = along - inverse @ here.information @ along
            self._terms[block] = (
                here.cost,
                here.gradient @ along,
                along.T @ here.information @ along,
            )
        self._totals: list[Any] = [sum(each) for each in zip(*self._terms.values(), strict=True)]

    def at(self, z: Array) -> Array:
        """The shared values of z, with the local ones that go with them."""
        return np.asarray(self.centre + self.slopes @ (z - self.centre)[self._shared])

    def distance(self, z: Array) -> float:
        """How far the shared values of z are from the centre, as a share of the RADIUS."""
        step, moved = (z - self.centre)[self._shared], self.at(z)
        if ((moved < self._bounds[0]) | (moved > self._bounds[1])).any():
            return math.inf
        errors = math.sqrt(abs(step @ self._totals[2] @ step))
        return max(errors, float(np.abs(moved - self.centre).max())) / RADIUS

    def beside(self, block: Block) -> Callable[[Array], Quadratic]:
        """The cost of all the other blocks, as a function of z, with a column for each unknown."""
        pairs = zip(self._totals, self._terms[block], strict=True)
        cost, gradient, hessian = (total - own for total, own in pairs)
        curvatures, axes = np.linalg.eigh(hessian)
        roots = np.sqrt(np.maximum(curvatures, VAGUE**-2))
        jacobian = np.zeros((len(roots), len(self.centre)))
        jacobian[:, self._shared], first = roots[:, None] * axes.T, gradient @ axes / roots

        def others(z: Array) -> Quadratic:
            change = jacobian @ (z - self.centre)
            return Quadratic(cost + float((first + change / 2) @ change), first + change, jacobian)

        return others
