"""A model's equations with its controls held, compiled once and evaluated at any values.

The values may be arrays of samples, as in `ocp.numerics.batches`. Then so are all the states and
matrices, while masks of states are common to the samples.

Sensitivity indices are slopes in a vector `change`: each parameter, time series and held control
is multiplied by 1 + its entry.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from itertools import compress
from typing import Any, Self, TypeAlias

import casadi as ca
import numpy as np

from ocp.analysis.values import IEEE, following
from ocp.expr.functions import Arithmetic
from ocp.expr.tree import TIME, Call, Expression, Name, evaluate, names, names_used
from ocp.model.model import Model
from ocp.model.states import signed_terms
from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.batches import Shape, agreed, shape_of, side_by_side
from ocp.numerics.kernel import Loop, Symbolic, column, symbols
from ocp.problem.compiled import Cache, CompiledSystem, compile_system
from ocp.problem.pulses import Pulses
from ocp.problem.run_in import nonzeros
from ocp.problem.symbolic import CASADI

# With a state's name, these name its new infections, and its value under [disease_free].
NEW, FIXED = "new infections of ", "disease-free "

Matrices: TypeAlias = Callable[..., list[Symbolic]]  # of the Flows
Layout: TypeAlias = tuple[tuple[int, int], Indices]  # a shape, and the nonzeros' rows and columns

MANY_ROWS = 100  # with fewer, a call for each row costs more than it saves


class Flows(Cache):
    """The rates f and the `new` infections, in the states x and in what is `held`.

    That is the controls, the parameters, the time series and the time, as `inputs` names them.
    Those that are `zeros` drop out, so that with c = 0, c*sqrt(I) has a slope at I = 0.
    """

    def __init__(self, compiled: CompiledSystem, zeros: tuple[str, ...]) -> None:
        super().__init__()
        self.compiled, self.system, s = compiled, compiled.system, compiled.symbols
        self.x, self.held, self.of = s.x, column([s.u, s.p, s.t]), s.exactly
        self.inputs = [*self.system.controls, *self.system.parameters, TIME]
        self._zeros = column([s.values[name] for name in zeros])
        self.f = self.without_zeros(s.dynamics)
        new = [s.values.get(NEW + state) for state in self.system.equations]
        self.new = self.without_zeros(column([0 if each is None else each for each in new]))
        self.rows = [i for i, each in enumerate(new) if each is not None]  # the infected states'
        self.jacobian = _jacobian(self.f, self.x)

    @cached_property
    def new_slopes(self) -> Symbolic:
        return _jacobian(self.new, self.x)

    def without_zeros(self, expression: Symbolic) -> Symbolic:
        if not self._zeros.numel():
            return expression
        return ca.substitute(expression, self._zeros, ca.SX.zeros(self._zeros.shape))

    def without_infection(self, expression: Symbolic) -> Symbolic:
        return ca.substitute(expression, self.x[self.rows], ca.SX.zeros(len(self.rows)))


class Equations(Cache):
    """The `flows` of a model at its values, with `controls` at the levels given and the others off.

    The rates are frozen as at `time`. With `disease_free`, the parameters take their values from
    the table of that name. States that are not `active` are counters.
    """

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, *, disease_free: bool
    ) -> None:
        super().__init__()
        self.model, self.controls, self.time = model, controls, time
        self._disease_free = disease_free
        self.shape = batch_shape(model, controls)
        self.names = list(model.equations)
        self.initial = side_by_side(model.initial.values(), self.shape)
        self.infected = np.array([name in model.new_infections for name in self.names])
        held = dict.fromkeys(map(model.grouping.owner, controls))  # a pulse's rounds change as one
        self.parameters = [*model.parameters, *model.series, *held]

        # What no change of a parameter moves is a plain number.
        nominal = np.zeros(len(self.parameters))
        arbitrary = np.sin(np.arange(len(nominal)) + 1) / 1000
        arbitrary[len(nominal) - len(held) :] = 0.0
        values, moved = (
            self._constants_among(self._following(1 + each, IEEE)) for each in (nominal, arbitrary)
        )
        known, constants = self.agreed(moved == values), [*model.controls, *model.parameters]
        self._known = list(compress(constants, known)), values[..., known]
        zeros = tuple(compress(constants, known & self.agreed(values == 0)))
        self.flows = _compiled(model).kept(Flows, zeros)
        idle = {name: 0.0 for name, series in model.series.items() if series.at(time) == 0}
        self.active = self._active_at({TIME: time, **idle})
        self._hold(nominal)

    def agreed(self, choices: Any) -> Any:
        """The choice that every sample makes. Raises DisagreementError if there is none."""
        return agreed(choices, self.shape)

    def _active_at(self, forcing: Mapping[str, float]) -> Mask:
        known, values = self._known
        levels, places = np.atleast_2d(values), np.zeros(self.shape, dtype=int)
        if (levels != levels[0]).any():
            levels, places = np.unique(levels, axis=0, return_inverse=True)
        masks = [
            self.flows.kept(
                _feeding_back, *zip(known, each.tolist(), strict=True), *forcing.items()
            )
            for each in levels[: places.max() + 1]
        ]
        return np.asarray(self.agreed(np.array(masks)[places.reshape(self.shape)]))

    def _constants_among(self, values: Mapping[str, Any]) -> Array:
        names = (*self.model.controls, *self.model.parameters)
        return side_by_side([values[name] for name in names], self.shape)

    def _following(self, multiples: Any, arithmetic: Arithmetic) -> dict[str, Any]:
        """The constants and the initial states, and then each state's FIXED value."""
        model, table = self.model, self.model.disease_free if self._disease_free else {}
        every = dict(zip(self.parameters, multiples, strict=True))
        factors = {name: every[name] for name in model.parameters}
        given = {
            name: arithmetic["number"](level) * every[model.grouping.owner(name)]
            for name, level in self.controls.items()
        }
        values = following(model, given, arithmetic, factors)
        replaced = {
            name: evaluate(each, values, arithmetic) * (1 if name in names(each) else factors[name])
            for name, each in table.items()
            if name in factors
        }
        if replaced:
            values = following(model, given | replaced, arithmetic, factors)
        fixed = {x: evaluate(table[x], values, arithmetic) for x in self.names if x in table}
        return values | {FIXED + x: fixed.get(x, 0.0) for x in self.names}

    def _hold(self, change: Array) -> None:
        self.values = self._following(1 + change, IEEE)
        self._constants, first = self._constants_among(self.values), len(self.model.parameters)
        self._factors = np.append(1 + change[first : first + len(self.model.series)], 1.0)
        self.held = self._held_at(self.time)

    def _held_at(self, time: float) -> Array:
        forcing = self._factors * [*(each.at(time) for each in self.model.series.values()), time]
        return np.append(self._constants, np.tile(forcing, (*self.shape, 1)), axis=-1)

    def changed(self, change: Array) -> Self:
        """The same equations, with each parameter multiplied by 1 + its `change`."""
        other = copy.copy(self)
        other._hold(change)
        return other

    def at(self, x: Array, build: Matrices, *key: str) -> list[Array]:
        """The values of the matrices `build(flows, *key)` at `x`, which may have further axes."""
        loop, layouts = self.flows.kept(_sparse, build, *key)
        points = np.ascontiguousarray(x, dtype=float).reshape(-1, len(self.names))
        held = np.tile(self.held, (len(points) // len(self.held), 1)) if self.shape else self.held
        nonzero = [np.empty((len(points), entries.shape[1])) for _, entries in layouts]
        loop(points, held, *nonzero)
        return [
            _laid_out(values.reshape(*x.shape[:-1], -1), *layout)
            for values, layout in zip(nonzero, layouts, strict=True)
        ]

    def named(self, x: Array, wanted: Iterable[str]) -> Array:
        """The values at `x` of states or definitions."""
        return self.at(x, _named, *wanted)[0][..., 0]

    def pulses_at(self, time: float) -> tuple[Pulses, Array]:
        """The pulses with each time series at `time`, and the controls' values."""
        u, parameters = np.split(self._held_at(time)[:-1], [len(self.model.controls)])
        return Pulses(self.flows.compiled, parameters), u

    def chosen(self, mask: Mask) -> tuple[str, ...]:
        return tuple(name for name, each in zip(self.names, mask, strict=True) if each)

    @cached_property
    def change(self) -> Symbolic:
        return symbols("change", len(self.parameters))

    @cached_property
    def changing_values(self) -> dict[str, Symbolic]:
        """The `values` in terms of `change`, and each time series as a multiple of its symbol."""
        multiples, own = ca.vertsplit(1 + self.change), self.flows.compiled.symbols.values
        series = enumerate(self.model.series, start=len(self.model.parameters))
        forcing = {TIME: own[TIME], **{name: multiples[i] * own[name] for i, name in series}}
        return self._following(multiples, CASADI) | forcing

    def changing(self, expression: Symbolic) -> Symbolic:
        """An `expression` of the flows, in terms of `change`."""
        held = column([self.changing_values[name] for name in self.flows.inputs])
        return ca.substitute(expression, self.flows.held, held)

    def slopes(self, x: Array, expression: Symbolic) -> Array:
        """The Jacobian of an `expression` in the log of each parameter, at a disease-free `x`."""
        flows = self.flows
        jacobian = ca.jacobian(self.changing(flows.without_infection(expression)), self.change)
        function = ca.Function("slopes", [flows.x, self.change, flows.held], [nonzeros(jacobian)])
        return _laid_out(function(x, 0.0, self.held).full().ravel(), *_layout(jacobian))


def batch_shape(model: Model, controls: Mapping[str, float]) -> Shape:
    return shape_of([*model.parameters.values(), *model.initial.values(), *controls.values()])


def _compiled(model: Model) -> CompiledSystem:
    """The equations, pulses and new infections, with each time series as one more parameter."""
    system = model.unlabelled
    new = {NEW + state: formula for state, formula in model.new_infections.items()}
    held = replace(
        system,
        objective=None,
        constraints={},
        outcomes={},
        initial_decisions={},
        series={},
        parameters={**system.parameters, **dict.fromkeys(system.series, math.nan)},
        definitions={**system.definitions, **new},
    )
    return compile_system(held, structural={})


def _feeding_back(flows: Flows, *known: tuple[str, float]) -> Mask:
    """The states that are no counters. Each infected state is taken to act on itself."""
    system, equations = flows.system, dict(flows.system.equations)
    for state in [each for each in equations if NEW + each in system.definitions]:
        equations[state] = Call("+", (equations[state], Name(state)))
    counters = replace(system, equations=equations).counters(dict(known))
    return np.array([state not in counters for state in system.equations])


def _sparse(flows: Flows, build: Matrices, *key: str) -> tuple[Loop, list[Layout]]:
    """A loop that gives the nonzeros of each matrix, and where they go."""
    matrices = flows.kept(build, *key)
    function = ca.Function("at", [flows.x, flows.held], [*map(nonzeros, matrices)])
    return Loop(function), [*map(_layout, matrices)]


def _layout(matrix: Symbolic) -> Layout:
    return matrix.shape, np.array(matrix.sparsity().get_triplet(), dtype=np.intp)


def _laid_out(values: Array, shape: tuple[int, int], entries: Indices) -> Array:
    matrix = np.zeros((*values.shape[:-1], *shape))
    matrix[..., entries[0], entries[1]] = values
    return matrix


def _named(flows: Flows, *wanted: str) -> list[Symbolic]:
    return [flows.without_zeros(column([flows.of(Name(name)) for name in wanted]))]


def _jacobian(expressions: Symbolic, x: Symbolic) -> Symbolic:
    """The Jacobian. Each sweep of CasADi's would visit every row's formula, and contacts between
    many groups take a sweep for each group."""
    whole = ca.densify(expressions)
    if whole.numel() < MANY_ROWS:
        return ca.jacobian(whole, x)
    return ca.vertcat(*(ca.jacobian(row, x) for row in ca.vertsplit(whole)))


def time_dependence(model: Model, states: Iterable[str]) -> list[str]:
    """Those of `t` and the time series that the equations of `states` use."""
    used = names_used((model.equations[name] for name in states), model.definitions)
    return [name for name in (TIME, *model.series) if name in used]


def gross_rates(flows: Flows) -> list[Symbolic]:
    """The rates if no term cancelled another. Their rounding errors are in proportion to these."""
    equations = flows.system.equations.values()
    return [flows.without_zeros(column([_magnitude(flows, each) for each in equations]))]


def gross_slopes(flows: Flows) -> list[Symbolic]:
    """The infected states' rows of the Jacobian, with every term's slope counted as positive."""
    equations = list(flows.system.equations.values())
    terms = [[flows.of(term) for _, term in signed_terms(equations[i])] for i in flows.rows]
    flat = flows.without_zeros(column([term for row in terms for term in row]))
    adding = ca.diagcat(*(ca.DM.ones(1, len(row)) for row in terms))
    return [adding @ ca.fabs(_jacobian(flat, flows.x))]


def _magnitude(flows: Flows, expression: Expression | str) -> Symbolic:
    """The value, if no term cancelled another, of a formula or of the definition so named."""
    match expression:
        case str(name):
            return _magnitude(flows, flows.system.definitions[name])
        case Call("+" | "neg", terms):
            return sum(_magnitude(flows, each) for each in terms)
        case Call("*", factors):
            return math.prod(_magnitude(flows, each) for each in factors)
        case Call("/", (above, below)):
            return _magnitude(flows, above) / ca.fabs(flows.of(below))
        case Name(name) if name in flows.system.definitions:
            return flows.kept(_magnitude, name)
    return ca.fabs(flows.of(expression))


def in_and_out(flows: Flows, expression: Expression | str) -> tuple[Symbolic, Symbolic]:
    """The sums of the positive and of the negative terms, of a formula or of a named definition.

    States are first taken out of brackets. A bracket without states, such as (1 - u), is one
    factor, unless only states multiply it.
    """
    system, of_states = flows.system, flows.kept(_of_states)
    match expression:
        case str(name):
            return in_and_out(flows, system.definitions[name])
        case Name(name) if name in system.definitions and name in of_states:
            return flows.kept(in_and_out, name)
        case Call("neg", (term,)):
            return in_and_out(flows, term)[::-1]
        case Call("+", terms):
            gains, losses = zip(*(in_and_out(flows, each) for each in terms), strict=True)
            return sum(gains), sum(losses)
        case Call("*", factors):
            lone = sum(getattr(each, "name", "") not in system.equations for each in factors) == 1
            parts = (
                in_and_out(flows, each)
                if lone or of_states.intersection(names(each))
                else _signed(flows.of(each))
                for each in factors
            )
            return reduce(_times, parts)
        case Call("/", (above, below)):
            return _times(in_and_out(flows, above), _signed(1 / flows.of(below)))
        case Call("if", (condition, first, second)):
            holds, a, b = flows.of(condition), in_and_out(flows, first), in_and_out(flows, second)
            return ca.if_else(holds, a[0], b[0]), ca.if_else(holds, a[1], b[1])
    return _signed(flows.of(expression))


def _of_states(flows: Flows) -> set[str]:
    """The states, and the definitions that use them."""
    dependent = set(flows.system.equations)
    for name, definition in flows.system.definitions.items():
        if dependent.intersection(names(definition)):
            dependent.add(name)
    return dependent


def _signed(value: Symbolic) -> tuple[Symbolic, Symbolic]:
    return ca.if_else(value >= 0, value, 0), ca.if_else(value < 0, -value, 0)


def _times(a: tuple[Symbolic, Symbolic], b: tuple[Symbolic, Symbolic]) -> tuple[Symbolic, Symbolic]:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]
