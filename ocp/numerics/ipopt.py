"""IPOPT, from CasADi's wheel or from the user's own build through cyipopt."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.program import Program

Options = Mapping[str, str | int | float]

# Good starts need few iterations, and a new mesh helps more than further ones.
MOST_ITERATIONS = 200
COMMON: Options = {
    "print_level": 0,
    "sb": "yes",
    # Otherwise IPOPT obeys any ipopt.opt in the working directory, which can name a file to empty.
    "option_file_name": "",
    # Programs arrive scaled.
    "nlp_scaling_method": "none",
    # A control at 1 + 1e-8 would make an infection rate negative.
    "bound_relax_factor": 0.0,
    "mu_strategy": "monotone",
    "max_iter": MOST_ITERATIONS,
    # Where the optimum is not unique, IPOPT wanders among equally good points. So it may stop at
    # one that is feasible and nearly stationary. The verifier judges the result in any case.
    "acceptable_iter": 2,
    "acceptable_tol": 2e-7,
    "acceptable_constr_viol_tol": 1e-10,
    # Approximate minimum degree, set aside the dense rows of integrals; no permuting or scaling.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
# The options by which IPOPT pushes a warm start away from its bounds.
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
# cyipopt reports IPOPT's status by number.
STATUSES = {
    **dict(zip((0, 1, 3), CONVERGED, strict=True)),
    2: "Infeasible_Problem_Detected",
    4: "Diverging_Iterates",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -13: "Invalid_Number_Detected",
}

# How far the product of a bound's distance and its multiplier may be from the barrier parameter.
SPREAD = 10.0


@dataclass(frozen=True, eq=False)
class PrimalDual:
    """Variables, and multipliers signed so that ∇f + multipliers·∇g + bound_multipliers = 0."""

    variables: Array
    multipliers: Array
    bound_multipliers: Array
    status: str = ""
    iterations: int = 0
    tolerance: float = math.nan  # that IPOPT was given

    @property
    def converged(self) -> bool:
        return self.status in CONVERGED


@dataclass(frozen=True)
class Ipopt:
    """Which IPOPT to run, and the user's options, which override ours."""

    interface: str = "casadi"
    options: Options = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.interface not in ("casadi", "cyipopt"):
            raise InputError(f'Unknown NLP solver "{self.interface}". Use casadi or cyipopt.')
        if self.interface == "cyipopt":
            _cyipopt()

    def __call__(
        self,
        program: Program,
        start: PrimalDual | Array,
        options: Options,
        overdue: Callable[[], bool] = lambda: False,
    ) -> PrimalDual:
        """Solve from variables alone, or warm from multipliers too. It stops once `overdue`."""
        merged = {**COMMON, **options}
        if "tol" in options:
            merged["acceptable_compl_inf_tol"] = options["tol"]
        if isinstance(start, PrimalDual):
            # Stay near it: far from a true trajectory the equations allow negative populations.
            push = min(float(options.get("mu_init", 1e-8)), 1e-3)
            merged |= {"warm_start_init_point": "yes"} | {f"warm_start_{k}": push for k in PUSHES}
        if not isinstance(start, PrimalDual):
            start = PrimalDual(start, np.zeros(len(program.limits[0])), np.zeros(len(start)))
        run = _run_casadi if self.interface == "casadi" else _run_cyipopt
        with _deferred_interrupt() as interrupted, np.errstate(all="ignore"):
            evaluator = _Evaluator(program, lambda: bool(interrupted) or overdue())
            point = run(evaluator, start, merged, self.options)
        return replace(point, tolerance=float({**merged, **self.options}.get("tol", math.nan)))


def centred(program: Program, point: PrimalDual, barrier: float) -> PrimalDual:
    """The nearest point at which distance × multiplier is about `barrier` for each nearer bound.

    From a point far off that path, IPOPT takes hundreds of tiny steps along the bounds.
    """
    v, lower, upper = point.variables, program.lower, program.upper
    side = np.where(upper - v < v - lower, 1.0, -1.0)
    bound, force = np.where(side > 0, upper, lower), np.nan_to_num(side * point.bound_multipliers)
    least = np.minimum(barrier / np.maximum(force, math.sqrt(barrier)), (upper - lower) / 4)
    distance = np.maximum(side * (bound - v), least)
    bounded = np.isfinite(bound) & (lower < upper)
    central = barrier / np.where(bounded, distance, 1.0)
    force = np.clip(force, central / SPREAD, central * SPREAD)
    moved = np.where(bounded & (side * (bound - v) < least), bound - side * least, v)
    return PrimalDual(moved, point.multipliers, np.where(bounded, side * force, 0.0))


@contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Note Ctrl-C, and raise it once IPOPT has returned: it cannot pass through IPOPT's frames."""
    received: list[int] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield received
        return
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            handler(signal.SIGINT, None)


class _Evaluator:
    """A program under the names that cyipopt calls. IPOPT asks several things of each point."""

    def __init__(self, program: Program, stop: Callable[[], bool]) -> None:
        self.program, self.stop, self.iterations = program, stop, 0
        self._latest: dict[str, tuple[bytes, Any]] = {}

    def _once(self, function: Callable[[Array], Any], v: Array) -> Any:
        key, latest = v.tobytes(), self._latest.get(function.__name__)
        if latest is None or latest[0] != key:
            latest = self._latest[function.__name__] = key, function(v)
        return latest[1]

    def objective(self, v: Array) -> Any:
        return self._once(self.program.values, v)[0]

    def constraints(self, v: Array) -> Any:
        return self._once(self.program.values, v)[1:]

    def gradient(self, v: Array) -> Any:
        return self._once(self.program.derivatives, v)[0]

    def jacobian(self, v: Array) -> Any:
        return self._once(self.program.derivatives, v)[1]

    def hessian(self, v: Array, multipliers: Array, factor: float | Array) -> Array:
        return self.program.hessian(v, np.append(factor, multipliers))

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self.program.jacobian_pattern

    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self.program.hessian_pattern[::-1]

    def intermediate(self, _: int, iteration: int, *__: float) -> bool:
        self.iterations = iteration
        return not self.stop()


class _Callback(ca.Callback):  # type: ignore[misc]
    """NumPy functions of the same arguments as one CasADi function, with an output for each."""

    def __init__(
        self,
        inputs: list[Any],
        outputs: list[tuple[Any, Callable[..., Any]]],
        stop: Callable[[], bool],
    ) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs, self._stop = inputs, outputs, stop
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> Any:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> Any:
        return self._outputs[i][0]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        arrays = [np.frombuffer(each) for each in arguments if each is not None and len(each)]
        for result, (_, function) in zip(results, self._outputs, strict=True):
            if result is not None and len(result):
                # IPOPT gives up at once on a point that it cannot evaluate.
                np.frombuffer(result)[:] = np.nan if self._stop() else function(*arrays)
        return 0


def _sparsity(height: int, width: int, pattern: tuple[Indices, Indices]) -> Any:
    starts = np.searchsorted(pattern[1], np.arange(width + 1))
    return ca.Sparsity(height, width, starts.tolist(), pattern[0].tolist())


def _run_casadi(
    ask: _Evaluator, start: PrimalDual, options: Options, chosen: Options
) -> PrimalDual:
    program, stop = ask.program, ask.stop
    n, m = len(program.lower), len(program.limits[0])
    x, none, one, g = (ca.Sparsity.dense(size, 1) for size in (n, 0, 1, m))
    jacobian = _sparsity(m, n, program.jacobian_pattern)
    hessian = _sparsity(n, n, program.hessian_pattern)
    values = _Callback([x], [(one, ask.objective), (g, ask.constraints)], stop)
    derivatives = {
        "grad_f": _Callback([x, none], [(one, ask.objective), (x, ask.gradient)], stop),
        "jac_g": _Callback([x, none], [(g, ask.constraints), (jacobian, ask.jacobian)], stop),
        "hess_lag": _Callback(
            [x, none, one, g], [(hessian, lambda v, f, y: ask.hessian(v, y, f))], stop
        ),
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
    lean = {"no_nlp_grad": True, "calc_lam_p": False, "inputs_check": False}
    v = ca.MX.sym("v", n)
    f, constraints = values(v)
    try:
        solver = ca.nlpsol(
            "ipopt",
            "ipopt",
            {"x": v, "f": f, "g": constraints},
            {**derivatives, **quiet, **lean, "ipopt": {**options, **chosen}},
        )
    except RuntimeError as error:
        if not chosen:
            raise
        raise _refused(chosen) from error
    given = [start.variables, np.zeros(0), program.lower, program.upper, *program.limits]
    given = [np.array(each) for each in (*given, start.bound_multipliers, start.multipliers)]
    results = [np.zeros(size) for size in (n, 1, m, n, m)]
    buffer, run = solver.buffer()
    for i, array in enumerate(given):
        buffer.set_arg(i, array.data)
    for i, array in enumerate(results):
        buffer.set_res(i, array.data)
    run()
    stats = buffer.stats()
    if chosen and stats["return_status"] == "Invalid_Option":
        raise _refused(chosen)
    return PrimalDual(
        results[0], results[4], results[3], stats["return_status"], stats["iter_count"]
    )


def _refused(options: Options) -> InputError:
    listed = ", ".join(f"{name}={value}" for name, value in options.items())
    return InputError(
        f"IPOPT refused an option among: {listed}. Check the spelling, and that this build has it."
    )


def _cyipopt() -> Any:
    try:
        import cyipopt
    except ImportError as error:
        raise InputError(
            "The cyipopt solver is not installed. Install IPOPT (on Debian or Ubuntu: "
            "coinor-libipopt-dev, liblapack-dev, libblas-dev and pkg-config), then run "
            'pip install "epi-ocp[cyipopt]", or pip install ".[cyipopt]" in a checkout.'
        ) from error
    return cyipopt


def _add_option(solver: Any, name: str, value: str | float) -> None:
    """cyipopt goes by the value's type, so a whole number is refused for a real option."""
    try:
        solver.add_option(name, value)
    except TypeError:
        if not isinstance(value, int):
            raise
        solver.add_option(name, float(value))


def _run_cyipopt(
    ask: _Evaluator, start: PrimalDual, options: Options, chosen: Options
) -> PrimalDual:
    program = ask.program
    sizes = len(program.lower), len(program.limits[0])
    solver = _cyipopt().Problem(*sizes, ask, program.lower, program.upper, *program.limits)
    for name, value in {**options, **chosen}.items():
        try:
            _add_option(solver, name, value)
        except TypeError as error:
            if name in chosen:
                raise _refused({name: value}) from error
    pushes = start.bound_multipliers
    v, info = solver.solve(
        start.variables, start.multipliers, np.maximum(-pushes, 0), np.maximum(pushes, 0)
    )
    if chosen and info["status"] == -12:
        raise _refused(chosen)
    status = STATUSES.get(info["status"], f"status {info['status']}")
    return PrimalDual(
        v, info["mult_g"], info["mult_x_U"] - info["mult_x_L"], status, ask.iterations
    )
