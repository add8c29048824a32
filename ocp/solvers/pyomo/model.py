"""The Pyomo.DAE model, for users to discretise, extend and solve as they like."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ocp.errors import InputError, NotApplicableError, OcpError
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import Ipopt, Options
from ocp.numerics.piecewise import APART, Piecewise, Quadrature, basis, inside, with_stops
from ocp.passes.peaks import decisive_peaks
from ocp.passes.pipeline import Pipeline
from ocp.passes.rewriting import values
from ocp.problem.strategy import Strategy, clipped, horizons
from ocp.simulation.replay import START_RTOL
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE, SMALL_MOVE
from ocp.solvers.optima import search
from ocp.solvers.pyomo import NO_JUMPS
from ocp.solvers.pyomo.equations import Frame, PyomoModel, Term, add_equations
from ocp.solvers.pyomo.program import COLD, NlProgram
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.system.parts import Selection
from ocp.system.system import System

# A control with no bounds that stays below this is off, and its values give it no unit.
NOISE = 1e-8
# Nothing follows a failure, so IPOPT gets more iterations than in a round of refinement.
OPTIONS: Options = {**COLD, "mu_init": 1e-4, "tol": 1e-9, "max_iter": 1000}


def undiscretised(
    system: System, selection: Selection, name: str, schedule: Piecewise | None
) -> PyomoModel:
    """The ConcreteModel that `ocp.pyomo_model` describes, which starts from `schedule`."""
    system.check_objective()
    system = replace(system, outcomes={})
    problem = Pipeline(system).problem
    strategy = Strategy.of(problem, selection)
    horizon, names = problem.horizon, list(system.controls)
    varying = {name: system.controls[name].varying for name in selection}
    if problem.pulses:
        raise NotApplicableError(
            f"There is no Pyomo model: {NO_JUMPS.format(problem.system.cause_of_jumps)}"
        )
    if selection.efforts or decisive_peaks(system):
        raise NotApplicableError(
            "A Pyomo model cannot have a peak, or a given or constant effort. Write it with a "
            'constant control or equal bounds, or use method="pyomo".'
        )
    timed = system.series or len(problem.jumps) or any(varying.values())
    if horizon.free and (timed or (strategy.held & ~strategy.decisions).any()):
        raise NotApplicableError(
            "A Pyomo model cannot have both a free horizon and a time series or a held control, "
            "a condition or a varying bound, whose times would move with it. Fix the horizon, or "
            'use method="pyomo".'
        )
    m = pyo.ConcreteModel(name)
    schedule = schedule or _coarse_optimum(Pipeline(system, selection))
    start = _Start(system, _within_bounds(system, selection, schedule))
    if horizon.free:
        m.horizon = pyo.Var(bounds=(horizon.min, horizon.max), initialize=schedule.breaks[-1])
        m.t = ContinuousSet(bounds=(0.0, 1.0))
    else:
        rewritten = Pipeline(system, selection).problem  # which has the bounds' kinks
        breakpoints = inside(
            np.append(strategy.breakpoints(horizon.max), rewritten.kinks), horizon.max
        ).tolist()
        m.t = ContinuousSet(initialize=[0.0, *breakpoints, horizon.max])

    lower, upper = strategy.lower.tolist(), strategy.upper.tolist()
    fixed = dict(zip(names, zip(lower, upper, strict=True), strict=True))

    def near(t: float) -> float:
        """An interval includes its end, so a jump there shows the side before it."""
        return t if horizon.free else max(t - APART * horizon.max, 0.0)

    def bounds(_: PyomoModel, name: str, t: float) -> tuple[float, ...]:
        formulas = varying.get(name, {})
        return tuple(
            float(values(system, [formulas[key]], np.array(near(t)))[0])
            if key in formulas
            else bound
            for key, bound in zip(("min", "max"), fixed[name], strict=True)
        )

    m.u = pyo.Var(
        names,
        m.t,
        bounds=bounds,
        initialize=lambda b, u, t: sorted([start.value("u", u, t), *bounds(b, u, t)])[1],
    )

    def held(block: PyomoModel, name: str, t: float) -> Term:
        """A period includes its end, as a Radau interval does, and takes its value from there."""
        step = system.controls[name].step or block.t.last()
        period = max(math.ceil(t / step - 1e-9), 1)
        end = block.t.at(block.t.find_nearest_index(period * step))
        return pyo.Constraint.Skip if t == end else block.u[name, t] == block.u[name, end]

    m.held = pyo.Constraint([names[i] for i in np.flatnonzero(strategy.held)], m.t, rule=held)
    frame = Frame(
        time=lambda block, t: t * block.horizon if horizon.free else t,
        pace=lambda block, _: block.horizon if horizon.free else 1.0,
        near=near,
        control=lambda block, name, t: block.u[name, t],
        start=start.value,
    )
    add_equations(m, system, frame)
    return m


def solve_discretised(m: PyomoModel, system: System, selection: Selection, ipopt: Ipopt) -> None:
    """Put IPOPT's optimum into the variables of `m`, and its duals into any suffix `m.dual`.

    Raises OcpError, and changes nothing, if IPOPT does not converge.
    """
    if not m.t.get_discretization_info():
        raise InputError(
            "Discretise the model first, as with "
            'TransformationFactory("dae.collocation").apply_to(m, nfe=40, ncp=3).'
        )
    objectives = list(m.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"The model has {len(objectives)} active objectives. It needs one.")
    for each in m.component_data_objects(pyo.Var):
        if not (each.fixed or each.is_continuous()):
            raise InputError(f"IPOPT takes no whole numbers, such as {each.name}. Fix or relax it.")
    sizes = _sizes(m, objectives[0], replace(system, outcomes={}), selection)
    try:
        program = NlProgram(m, sizes)
    except RuntimeError as error:
        raise InputError(
            "CasADi cannot read this Pyomo model. Write what was added without Expr_if or external "
            "functions."
        ) from error
    point = ipopt(program, program.start, OPTIONS)
    if not point.converged:
        raise OcpError(
            f"IPOPT stopped with {point.status}. Check that what was added can be met, use more "
            "elements, or give pyomo_model a solution as its start."
        )
    duals = program.load(point.variables, point.multipliers)
    if isinstance(suffix := m.component("dual"), pyo.Suffix):
        sign = -1 if objectives[0].is_minimizing() else 1
        suffix.update((each, sign * duals[id(each)]) for each in program.constraints)


def schedule_of(m: PyomoModel, system: System, selection: Selection) -> Piecewise:
    """The controls that `m` holds: in each element, the polynomial through its points."""
    scheme, points = m.t.get_discretization_info()["scheme"], np.array(list(m.t))
    breaks = np.array(m.t.get_finite_elements(), float)
    values = np.array([[m.u[name, t].value or 0.0 for name in system.controls] for t in m.t])
    # A control at any other point has no effect.
    first, last = {"FORWARD Difference": (0, 0), "LAGRANGE-LEGENDRE": (1, 0)}.get(scheme, (1, 1))
    series = []
    for a, b in pairwise(points.searchsorted(breaks)):
        local = np.interp(points[a + first : b + last], points[[a, b]], [-1, 1])
        series.append(np.linalg.solve(basis(local, len(local)), values[a + first : b + last]))
    end = m.horizon.value if system.stated_horizon().free else breaks[-1]
    return _within_bounds(
        system, selection, Piecewise(breaks, np.array(series, float)).stretched(end)
    )


def _coarse_optimum(form: Pipeline) -> Piecewise:
    """A schedule from one descent. With no control as its start, IPOPT can run off for good."""
    strategy = form.strategy
    choice = strategy.free.any() or strategy.problem.horizon.free
    if choice and (basins := search(Task(strategy, Settings(starts=1)), ()).ranked):
        return form.back(basins[0].controls)
    return form.back(Piecewise.constant(horizons(strategy)[-1], strategy.problem.off))


def _within_bounds(system: System, selection: Selection, schedule: Piecewise) -> Piecewise:
    """`schedule`, cut off at the strategy's bounds, which may vary in time."""
    form = Pipeline(system, selection)
    return form.back(clipped(form.forward(schedule), form.strategy.lower, form.strategy.upper))


def _sizes(
    m: PyomoModel, objective: Term, system: System, selection: Selection
) -> dict[int, float]:
    """A unit for the objective and each variable, by id: the largest value of its curve.

    That is in the start, or after a small move of its controls if that gives more. A compartment
    that only a control fills holds mere noise in a start that does not use it.
    """
    form = Pipeline(system, selection)
    strategy = form.strategy
    schedule = form.forward(schedule_of(m, system, selection))
    peaks = schedule.peaks()
    means = schedule.integral() / schedule.breaks[-1]
    inward = np.where(means - strategy.lower <= strategy.upper - means, SMALL_MOVE, -SMALL_MOVE)
    units = strategy.sizes(peaks * (peaks > NOISE))
    moved = clipped(schedule.shifted(inward * units), strategy.lower, strategy.upper)
    floors, least = np.zeros(len(m.states) + len(m.totals)), 0.0
    with suppress(DivergedError):
        run = Pipeline(system).replay(form.back(moved), START_RTOL)
        floors, least = run.peaks, run.objective_size
    spans = form.back(Piecewise.constant(schedule.breaks[-1], units)).peaks()

    value = abs(pyo.value(objective, exception=False) or 0.0)
    sizes = {
        id(objective): (max(value, least * (objective is m.component("objective"))) or 1.0)
        / OBJECTIVE_SIZE
    }
    pace = m.t.get_discretization_info()["nfe"] / m.t.last()
    for variable, rate, keys, smallest in (
        (m.x, m.dx, m.states, floors),
        (m.q, m.dq, m.totals, floors[len(m.states) :]),
        (m.u, None, system.controls, spans),
    ):
        for key, floor in zip(keys, smallest.tolist(), strict=False):
            curve = [variable[key, t] for t in m.t]
            size = max(floor, *(abs(each.value or 0.0) for each in curve)) or 1.0
            sizes |= dict.fromkeys(map(id, curve), size)
            if rate is not None:
                sizes |= {id(rate[key, t]): size * pace for t in m.t}
    if system.stated_horizon().free:
        sizes[id(m.horizon)] = m.horizon.value
    return sizes


class _Start:
    """The first values of the variables, from a replay of `schedule`."""

    def __init__(self, system: System, schedule: Piecewise) -> None:
        try:
            self._run = run = Pipeline(system).replay(schedule, START_RTOL)
        except DivergedError as error:
            raise InputError(f"Under the start, {error}. Give another, as start.") from error
        self._pace = run.horizon if system.stated_horizon().free else 1.0
        self._places = {
            name: i for names in (system.equations, system.controls) for i, name in enumerate(names)
        }
        points = Quadrature(with_stops(run.states.breaks, run.controls.breaks))
        rates = run.problem.rates(points(run.states), points(run.controls), points.times)[1]
        self._integrals = points.through(rates).running_integral()
        self._values: dict[float, dict[str, Array]] = {}

    def value(self, variable: str, key: str | int, point: float) -> float:
        """That of "x", "u", "q", "dx" or "dq" for a name, or for an integral's number."""
        if point not in self._values:
            run = self._run
            # An element includes its end, so a jump there shows the side before it.
            time = np.array([max(point * self._pace - APART * run.horizon, 0.0)])
            x, u = run.true_states(time[0]), run.controls(time[0])
            dx, dq = (self._pace * each for each in run.problem.rates(x, u, time)[:2])
            self._values[point] = {
                "x": x,
                "u": u,
                "q": self._integrals(time[0]),
                "dx": dx,
                "dq": dq,
            }
        return float(
            self._values[point][variable][self._places[key] if isinstance(key, str) else key]
        )
