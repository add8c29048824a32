"""One strategy's program, handed over to CasADi or Pyomo for users to extend and solve."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.analysis.single.run import checked_solution, simulate, solve_with
from ocp.common.arguments import wrong_type
from ocp.errors import InputError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.ipopt import COMMON, Ipopt, Options
from ocp.numerics.kernel import Symbolic
from ocp.numerics.piecewise import APART
from ocp.results.solution import Simulation, Solution, SolveError, index_of
from ocp.schedules.forms import Schedule, as_schedule
from ocp.solvers.fixed_mesh import ITERATIONS
from ocp.solvers.open_program import FEASIBLE, OpenProgram, excess
from ocp.solvers.settings import Settings
from ocp.system.whole import check_real


def transcribe(
    model: ModelLike,
    controls: Iterable[str] | None = None,
    *,
    mesh: int | Sequence[float] | None = None,
    degree: int | None = None,
    guess: Schedule | None = None,
    tol: float = 1e-8,
) -> Nlp:
    """The nonlinear program that `solve` builds on this `mesh` from this `guess`, for CasADi.

    If either is left out, ocp solves the problem first, and takes its final mesh or its answer.
    That raises SolveError if it finds no schedule. `tol` is what a result is verified to.
    """
    model, degrees = as_model(model), None
    settings = Settings(tol=tol, mesh=cast(Any, mesh), degree=degree)
    selection = model.select_controls(controls)
    check_real(model.system, selection, "A nonlinear program")
    given = [] if guess is None else [as_schedule(model, guess, ())]
    if mesh is None or not given:
        own = solve_with(settings.local(given) if given else settings, model, selection, given)
        if own.trajectory is None:
            raise SolveError(own)
        given = given or [own.trajectory.controls]
        if mesh is None:
            settings, degrees = replace(settings, mesh=own.mesh[0]), np.array(own.mesh[1])
    with np.errstate(all="ignore"):
        program = OpenProgram(settings, model.system, selection, given[0], degrees)
    return Nlp(model._also_reading(guess), settings, program)


class Nlp:
    """A scaled nonlinear program, in CasADi's SX expressions. It is always minimised.

    `problem` and `arguments` are what `casadi.nlpsol` and its solver take. `options` are those
    for "ipopt" that keep it quiet, and near the guess. `horizon` is the final time, as an
    expression, and `times` are those of the collocation points in the guess.
    """

    def __init__(self, model: Model, settings: Settings, program: OpenProgram) -> None:
        self._model, self._settings, self._program = model, settings, program
        own, values = program.program, program.values
        self.problem: dict[str, Symbolic] = {"x": program.v, "f": values[0], "g": values[1:]}
        arrays = program.transcription.start, own.lower, own.upper, *own.limits
        keys = "x0", "lbx", "ubx", "lbg", "ubg"
        self.arguments: dict[str, Any] = dict(zip(keys, map(np.array, arrays), strict=True))
        ipopt = {**COMMON, "mu_init": program.barrier, "max_iter": ITERATIONS}
        ipopt |= {"tol": max(settings.tol / 100, 1e-12), "bound_push": 1e-6, "bound_frac": 1e-6}
        self.options: dict[str, Any] = {"print_time": False, "ipopt": ipopt}
        self.horizon: Symbolic = program.breaks[-1]
        self.times: Array = program.transcription.mesh.times.copy()

    def __repr__(self) -> str:
        variables, rows = (self.problem[key].numel() for key in "xg")
        return f"<Nlp of {self._model.name}: {variables} variables, {rows} constraints>"

    def state(self, name: str, t: ArrayLike) -> Symbolic:
        """The state in the model's units, at a time or, as a column, at several."""
        return self._program.state(index_of("state", name, self._model.equations), self._times(t))

    def control(self, name: str, t: ArrayLike = 0.0) -> Symbolic:
        """The control in the model's units, at a time or, as a column, at several."""
        index = index_of("control", name, self._model.controls)
        return self._program.control(index, self._times(t))

    def constrain(
        self, expression: Symbolic, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> None:
        """Append lower <= expression <= upper to `problem` and `arguments`."""
        if not isinstance(expression, ca.SX):
            raise wrong_type("A constraint", "an expression of state() and control()", expression)
        count = expression.numel()
        try:
            limits = [np.broadcast_to(_flat(each), count) for each in (lower, upper)]
        except (TypeError, ValueError):
            raise InputError(f"Each limit must be one number, or {count} of them.") from None
        if not (limits[0] <= limits[1]).all() or np.isinf(limits).all():
            raise InputError(
                "Give a lower limit, an upper one, or both in that order, as in "
                'constrain(nlp.state("I", 20), upper=100).'
            )
        self.problem["g"] = ca.vertcat(self.problem["g"], ca.vec(expression))
        for key, limit in zip(("lbg", "ubg"), limits, strict=True):
            self.arguments[key] = np.append(_flat(self.arguments[key]), limit)

    def solution(self, result: Mapping[str, Any]) -> Solution:
        """The replay of a solver's result. Variables and rows that were added must come last.

        It is verified as on a fixed mesh, unless it is no optimum of the model as written, as when
        an added constraint binds. Then it is `inaccurate`, with no `achieved_tol`. A point that is
        not feasible has `failed`. No status is raised.
        """
        if not isinstance(result, Mapping) or "x" not in result:
            raise wrong_type("A result", "the dictionary that a CasADi solver returns", result)
        program = self._program
        count, rows = len(program.program.lower), len(program.program.limits[0])
        point = _flat(result["x"])
        multipliers = _flat(result.get("lam_g", np.zeros(self.problem["g"].numel())))
        if len(point) < count or len(multipliers) < rows:
            raise InputError(
                f"The result is of another program: this has {count} variables and {rows} rows."
            )
        added = len(multipliers) - rows
        with np.errstate(all="ignore"):
            broken = self._added_excess(point, added)
            if broken is not None and not broken[1] <= FEASIBLE:
                cause = f"The solver's point breaks an added constraint by {broken[0]:.2g}."
                return checked_solution(self._settings, self._model, program.failed(cause))
            answer = program.answer(point[:count], np.nan_to_num(multipliers[:rows]), added)
            if added and answer.trajectory:
                point[:count] = program.replayed(point[:count], answer.trajectory.states)
                answer = replace(
                    answer, message=f"{answer.message} {self._on_replay(point, added)}"
                )
        return checked_solution(self._settings, self._model, answer)

    def _added_excess(self, point: Array, added: int) -> tuple[float, float] | None:
        """How far the `added` rows are broken at most: in their units, and relative to their size.

        It is None unless `problem` and `arguments` hold them.
        """
        x, g = self.problem["x"], self.problem["g"]
        lower, upper = (_flat(self.arguments[key]) for key in ("lbg", "ubg"))
        count = len(self._program.program.limits[0]) + added
        if not (
            added and g.numel() == len(lower) == len(upper) == count and x.numel() == len(point)
        ):
            return None
        rows = ca.Function("added", [x], [g[-added:]], {"allow_free": True})
        if rows.has_free():  # the user's own parameters
            return None
        values, lower, upper = _flat(rows(point)), lower[-added:], upper[-added:]
        sizes = np.maximum(np.abs(values), 1.0)
        return excess(values, lower, upper), excess(values / sizes, lower / sizes, upper / sizes)

    def _on_replay(self, point: Array, added: int) -> str:
        """A sentence on the added constraints, at a `point` that has the replay's states."""
        broken = self._added_excess(point, added)
        if broken is None:
            return "Check that the solver converged, and that the replay meets what was added."
        if broken[0] <= 0:
            return "The replay meets what was added."
        return f"The replay misses what was added by {broken[0]:.2g} at most."

    def _times(self, t: ArrayLike) -> Array:
        try:
            times = _flat(t)
        except (TypeError, ValueError):
            raise wrong_type("A time", "a number or an array of numbers", t) from None
        end = self._model.system.stated_horizon().max
        if not ((times >= 0) & (times <= end * (1 + APART))).all():
            raise InputError(f"Times must lie between 0 and the horizon, {end:g}.")
        return times


def _flat(values: Any) -> Array:
    """A new vector of the numbers in `values`. CasADi warns if NumPy is given its matrices."""
    return np.array(values.full() if isinstance(values, ca.DM) else values, float).ravel()


def pyomo_model(
    model: ModelLike, controls: Iterable[str] | None = None, *, start: Schedule | None = None
) -> Any:
    """The problem as a pyomo.environ.ConcreteModel, not yet discretised and not scaled.

    It has the ContinuousSet `t`, the variables `x[state, t]`, `u[control, t]` and `q[k, t]` (the
    integrals), the constraints `equations`, `integrals`, `paths`, `targets` and `held`, and
    `objective`. Controls that are not in `controls` (default: all) are bound to their off values.
    With a free horizon, `t` runs from 0 to 1 and time is `t * horizon`.

    Its variables hold a replay of the schedule `start`, also at the points that discretising adds.
    The default is a coarse schedule from one descent of ocp's search.
    """
    from ocp.solvers.pyomo.model import undiscretised  # loads Pyomo

    model = as_model(model)
    selection = model.select_controls(controls)
    check_real(model.system, selection, "A Pyomo.DAE model")
    schedule = None if start is None else as_schedule(model, start, ())
    with np.errstate(all="ignore"):
        m = undiscretised(model.system, selection, model.name, schedule)
    m._ocp_source = lambda: (model, selection)  # a function, which a clone of `m` shares
    return m


def solve_pyomo(
    m: Any, *, nlp_solver: str = "casadi", ipopt_options: Options | None = None
) -> Simulation:
    """The replay of IPOPT's optimum of a discretised `pyomo_model`, which `m` then holds.

    That optimum is local, and is not verified. How far `m.objective` is from the replay's objective
    shows the error of the discretisation. Raises OcpError if IPOPT does not converge.
    """
    from ocp.solvers.pyomo.model import schedule_of, solve_discretised

    if not hasattr(m, "_ocp_source"):
        raise wrong_type("m", "a model from ocp.pyomo_model", m)
    model, selection = m._ocp_source()
    with np.errstate(all="ignore"):
        solve_discretised(m, model.system, selection, Ipopt(nlp_solver, ipopt_options or {}))
        return simulate(model, schedule_of(m, model.system, selection))
