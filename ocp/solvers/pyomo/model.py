"""The Pyomo.DAE model, for users to discretise, extend and solve as they like."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

from ocp.errors import NotApplicableError
from ocp.numerics.piecewise import APART, inside
from ocp.passes.peaks import decisive_peaks
from ocp.passes.pipeline import Pipeline
from ocp.passes.rewriting import values
from ocp.problem.strategy import Strategy
from ocp.solvers.pyomo import NO_JUMPS
from ocp.solvers.pyomo.equations import Frame, PyomoModel, Term, add_equations
from ocp.system.parts import Selection
from ocp.system.system import System


def undiscretised(system: System, selection: Selection, name: str) -> PyomoModel:
    """The ConcreteModel that `ocp.pyomo_model` describes."""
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
    if horizon.free:
        start = (horizon.min + horizon.max) / 2 if math.isfinite(horizon.max) else horizon.min + 1
        m.horizon = pyo.Var(bounds=(horizon.min, horizon.max), initialize=start)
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

    off = dict(zip(names, np.clip(problem.off, lower, upper).tolist(), strict=True))
    m.u = pyo.Var(
        names,
        m.t,
        bounds=bounds,
        initialize=lambda b, u, t: sorted([off[u], *bounds(b, u, t)])[1],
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
    )
    add_equations(m, system, frame)
    return m
