"""Pontryagin's necessary conditions, in the model's own names. `lagrangian.py` has the mathematics.

The control minimises H, or maximises it in a problem that maximises: either way a costate is
the derivative of the objective in its state. Each multiplier stands on `left - right`. Each peak(g)
becomes a decision z, with g <= z at all times. Importing this module loads SymPy.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import sympy

from ocp.analysis.symbolic.algebra import fresh_name, summed
from ocp.analysis.symbolic.lagrangian import ZERO, ByMember, Impulse, Part, total
from ocp.analysis.symbolic.marks import formula_text as formula_text
from ocp.analysis.symbolic.tidy import signed_sum
from ocp.analysis.symbolic.written import bounds, is_finite
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.errors import NotApplicableError
from ocp.expr.tree import (
    HORIZON,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    names,
    operands,
    replaced,
    to_text,
)
from ocp.model.groups import Key
from ocp.model.model import Model
from ocp.passes.costs import without_costs
from ocp.passes.peaks import decisive_peaks
from ocp.passes.point_values import points_by_time, with_recording
from ocp.system.parts import Constraint, Control
from ocp.system.whole import check_real

_FREE = Control("", -math.inf, math.inf, 0.0, None, FrozenMap(), constant=True)


def derivation_of(model: Model) -> DerivationData:
    """The Hamiltonian, adjoint equations, transversality and characterisation of the controls."""
    check_real(model.unlabelled, model.select_controls(None), "The derivation")
    model = _with_rates(model) if model.costs else model
    if model.objective is None:
        advice = 'adjoints need an objective. Add one, such as minimize = "integral(I + u^2)".'
        raise NotApplicableError(str(model.error("minimize", advice)))
    peaks = name_peaks(model)
    decisive = replace(model.unlabelled, outcomes={})
    points = points_by_time(decisive)
    jumps = FrozenMap(
        (name, replace(pulse, changes=FrozenMap()) if name in points else pulse)
        for name, pulse in with_recording(decisive, points).items()
    )
    restated = replace(without_peaks(model, model.objective, peaks), pulses=jumps)
    problem = ByMember(_with_free_horizon(restated), points)
    for name, call in peaks.items():
        _check_peak(problem, name, call)
    pulses = {each.key.stem: _pulse(problem, each) for each in problem.impulses}
    return DerivationData(
        model=model,
        restated=problem.model,
        costates=FrozenMap(problem.costates),
        multipliers=FrozenMap(problem.multipliers),
        weights=FrozenMap(problem.weights),
        slopes=FrozenMap(problem.slopes),
        hamiltonian=problem.sum_of(problem.running),
        adjoints=FrozenMap({x: problem.adjoint(Name(x)) for x in model.equations}),
        transversality=FrozenMap({x: problem.terminal(Name(x)) for x in model.equations}),
        final_hamiltonian=_final_hamiltonian(problem),
        controls=FrozenMap({u: _control(problem, u) for u in model.controls}),
        jumps=FrozenMap(pulses),
        decisions=FrozenMap(_decisions(problem, pulses)),
        peaks=FrozenMap({name: call.arguments[0] for name, call in peaks.items()}),
        points=FrozenMap((name, tuple(each)) for name, each in points.items()),
    )


def _with_rates(model: Model) -> Model:
    """The model with integrals for what its objective and constraints spend."""
    system = without_costs(replace(model.unlabelled, outcomes={}))
    for state in list(system.equations)[len(model.equations) :]:
        problem = (
            f"{state} holds payments at pulses, whose conditions are not derived. To derive them, "
            "add each payment to a state in its pulse, and use that state's final value."
        )
        raise NotApplicableError(str(model.error("[costs]", problem)))
    return replace(model, objective=system.objective, constraints=system.constraints)


@dataclass(frozen=True, kw_only=True)
class DerivationData:
    """The conditions as expression trees; `formula_text` writes one out.

    `costates` and `multipliers` give the name that goes with each state and constraint.
    `weights` are the constants by which an objective that is not linear in its integrals weighs
    them. `slopes` name the time derivatives of the time series. `final_hamiltonian` is the value
    of H at a free final time. `decisions` has the derivative of the objective in each constant
    control. `peaks` has the formula whose greatest value each name stands for: in `restated`, the
    model that the conditions are for, that name is a decision and a path constraint. `jumps` has
    the conditions at each pulse of `restated`, which has one that changes nothing for each time in
    `points`, the values at given times.
    """

    model: Model = field(repr=False)
    restated: Model = field(repr=False)
    costates: Mapping[str, str]
    multipliers: Mapping[str, str]
    weights: Mapping[str, Expression]
    slopes: Mapping[str, str]
    hamiltonian: Expression
    adjoints: Mapping[str, Expression]
    transversality: Mapping[str, Expression]
    final_hamiltonian: Expression | None
    controls: Mapping[str, ControlLaw]
    jumps: Mapping[str, PulseConditions]
    decisions: Mapping[str, Expression]
    peaks: Mapping[str, Expression]
    points: Mapping[str, Sequence[Call]]

    @property
    def pulses(self) -> Mapping[str, PulseConditions]:
        """The `jumps` at the model's own pulses."""
        return FrozenMap((name, self.jumps[name]) for name in self.model.pulses)


@dataclass(frozen=True)
class ControlLaw:
    """How a control is characterised. `gradient` is dH/du.

    - `projected`: H is quadratic in it. `stationary` solves dH/du = 0, and `formula` projects that
      on the bounds. `curvature` is d²H/du², given if its sign depends on the trajectory.
    - `linear`: `gradient` is the switching function.
    - `extreme`: H is quadratic but curves the wrong way, so the control is at a bound.
    - `implicit`: dH/du = 0 between the bounds, with no closed form.
    - `absent`: it does not appear in H.
    - `constant`: it is a decision, whose condition is in `Derivation.decisions`.
    """

    kind: Literal["projected", "linear", "extreme", "implicit", "absent", "constant"]
    gradient: Expression
    bounds: tuple[Expression | None, Expression | None]
    stationary: Expression | None = None
    formula: Expression | None = None
    curvature: Expression | None = None


@dataclass(frozen=True)
class PulseConditions:
    """What holds at each time of a pulse.

    `costates` has, by state, the value just before of each costate that jumps. `sizes` has the
    derivative of the objective in each control that takes a value at each time, and `delay` that
    in the time, if a decision sets it.
    """

    costates: Mapping[str, Expression]
    sizes: Mapping[str, Expression]
    delay: Expression | None


def name_peaks(model: Model) -> dict[str, Call]:
    """A name for each peak in the objective and the constraints: peak_I, or else peak_1."""
    named: dict[str, Call] = {}
    for number, call in enumerate(decisive_peaks(model.unlabelled), 1):
        (argument,) = call.arguments
        name = f"peak_{argument.name if isinstance(argument, Name) else number}"
        while name in named or name in model.constraints or name != fresh_name(model, name):
            name += "_"
        named[name] = call
    return named


def without_peaks(model: Model, objective: Expression, peaks: dict[str, Call]) -> Model:
    """The model with a decision for each peak, whose optimum is the same unless peaks pay."""
    if not peaks:
        return model
    levels = {call: Name(name) for name, call in peaks.items()}
    constraints = {
        name: replace(each, left=replaced(each.left, levels), right=replaced(each.right, levels))
        for name, each in model.constraints.items()
    }
    for name, call in peaks.items():
        text = f"{to_text(call.arguments[0])} <= {name}"
        constraints[name] = Constraint(text, call.arguments[0], "<=", Name(name), path=True)
    return replace(
        model,
        objective=replaced(objective, levels),
        constraints=FrozenMap(constraints),
        controls=FrozenMap({**model.controls, **dict.fromkeys(peaks, _FREE)}),
    )


def _with_free_horizon(model: Model) -> Model:
    """The model in which a free `horizon` is a decision, and so has no known value."""
    if not (model.horizon and model.unlabelled.names_free_horizon):
        return model
    formulas = model.parameter_formulas.items()
    return replace(
        model,
        parameters=FrozenMap(model.stated_parameters),
        parameter_formulas=FrozenMap((name, each) for name, each in formulas if name != HORIZON),
        controls=FrozenMap({**model.controls, HORIZON: model.horizon.decision}),
    )


def _final_hamiltonian(problem: ByMember) -> Expression | None:
    """H at a free final time, which offsets all else that a later end does to the objective."""
    model = problem.model
    if not (model.horizon and model.horizon.free):
        return None
    at_end = problem.terminal(Name(TIME), -1)
    if not model.horizon.named:
        return at_end
    terms = operands(problem.decision(Key(HORIZON)), "+")
    signed = [(False, at_end), *((True, term) for term in terms)]
    return signed_sum([(minus, term) for minus, term in signed if term != ZERO])


def hamiltonian_name(model: Model) -> str:
    """H, or another name if the model has an H."""
    return "H" if fresh_name(model, "H") == "H" else fresh_name(model, "Hamiltonian")


def projected(
    stationary: Expression, limits: tuple[Expression | None, Expression | None]
) -> Expression:
    for function, bound in zip(("max", "min"), limits, strict=True):
        stationary = stationary if bound is None else Call(function, (bound, stationary))
    return stationary


def _control(problem: ByMember, name: str) -> ControlLaw:
    u, control = Name(name), problem.model.controls[name]
    low, high = (each if is_finite(each) else None for each in bounds(control))
    limits, gradient = (low, high), problem.control_gradient(u)
    tree = problem.tidy.collected(gradient)
    if control.constant:
        return ControlLaw("constant", tree, limits)
    if name not in names(tree):
        return ControlLaw("linear" if gradient else "absent", tree, limits)
    if (quadratic := problem.quadratic(gradient, u)) is None:
        return ControlLaw("implicit", tree, limits)
    curvature, stationary = problem.constant(quadratic.curvature), quadratic.stationary
    if curvature == 0:  # its weight in the objective is zero
        return ControlLaw("linear", tree, limits)
    if curvature is not None and (curvature > 0) == problem.model.maximize:
        return ControlLaw("extreme", tree, limits)
    condition = problem.tidy.tree(quadratic.curvature) if curvature is None else None
    formula = projected(stationary, limits)
    return ControlLaw("projected", tree, limits, stationary, formula, condition)


def _pulse(problem: ByMember, impulse: Impulse) -> PulseConditions:
    model, pulse = problem.model, problem.model.pulses[impulse.key.stem]
    jumping = (x for x in map(Name, model.equations) if problem.gradient(impulse.jumps, x))
    timed = any(name in model.controls for time in pulse.times for name in names(time))
    return PulseConditions(
        costates=FrozenMap({x.name: problem.jump(impulse, x) for x in jumping}),
        sizes=FrozenMap({u: problem.size(impulse, Name(u)) for u in pulse.members}),
        delay=problem.delay(impulse) if timed else None,
    )


def _decisions(problem: ByMember, pulses: Mapping[str, PulseConditions]) -> dict[str, Expression]:
    rounds: dict[str, list[Expression]] = {}
    for name, pulse in problem.model.pulses.items():
        for control, values in pulse.members.items():
            for number, value in enumerate(values, 1):
                size = pulses[name].sizes[control]
                term = Call("at", (Name(name), Number(float(number)), size))
                rounds.setdefault(value, []).append(ZERO if size == ZERO else term)
    return {
        name: total(rounds[name]) if name in rounds else problem.decision(Key(name))
        for name, control in problem.model.controls.items()
        if control.constant
        and not (name == HORIZON and problem.model.unlabelled.names_free_horizon)
    }


def _check_peak(problem: ByMember, name: str, call: Call) -> None:
    """Refuse a peak that is wanted high: a level above it would then do better than the peak."""
    model = problem.model
    uses = {model.sense: (problem.totals[0], ">=" if model.maximize else "<=")}
    for constraint, each in model.constraints.items():
        if not each.path:
            uses[entry_name("constraints", constraint)] = problem.gaps[constraint], each.relation
    for entry, (part, relation) in uses.items():
        slope = summed(problem.gradient([Part(sympy.S.One, part.formula)], Name(name)))
        value = problem.constant(slope)
        wrong_way = value and (value > 0) != (relation == "<=")
        if wrong_way or (relation == "==" and value != 0):
            problem_text = (
                f"it asks for a high value of {to_text(call)}. The conditions are derived only for "
                "a peak that is kept down, which is a limit at all times."
            )
            raise NotApplicableError(str(model.error(entry, problem_text)))
