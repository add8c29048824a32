"""The peers, set up as their manuals suggest. This file runs in the peers' own environment.

    python benchmarks/peers.py TOOL MODEL.toml CONTROLS SIZE[,SIZE...] [NAME=VALUE ...]

It prints one line of JSON for each size. Times cover building the problem and solving it, not
imports. Models are read by ocp's parser, which needs no other package.
"""

from __future__ import annotations

import json
import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ocp.expr.functions import arithmetic_from
from ocp.expr.tree import calls, evaluate
from ocp.model.loading import load

ARITHMETIC = arithmetic_from(np, {"abs": np.fabs, "min": np.fmin, "max": np.fmax})
IPOPT_ITERATIONS = 300
# A sweep's cap on iterations, and its stopping test as in Lenhart and Workman's book.
SWEEP_ITERATIONS = 200
SWEEP_TOLERANCE = 1e-6


def named(model, x, u, t=0.0):
    values = {**model.parameters, **dict(zip(model.equations, x, strict=True)), "t": t}
    values |= zip(model.controls, u, strict=True)
    for name, definition in model.definitions.items():
        values[name] = evaluate(definition, values, ARITHMETIC)
    return values


def rates(model, x, u):
    """The states' derivatives and the running cost."""
    values = named(model, x, u)
    (integral,) = calls(model.objective, "integral")
    slopes = [evaluate(each, values, ARITHMETIC) for each in model.equations.values()]
    return slopes, evaluate(integral.arguments[0], values, ARITHMETIC)


def bounds(model, controls):
    pairs = [(c.min, c.max) if n in controls else (c.off, c.off) for n, c in model.controls.items()]
    return np.array(pairs).T


def with_yapss(model, controls, size):
    """`size` is segments x points. Exact derivatives, Lobatto points, a constant guess."""
    import yapss

    segments, points = map(int, size.split("x"))
    start, horizon = list(model.initial.values()), model.horizon
    lower, upper = bounds(model, controls)
    paths, ends = ([c for c in model.constraints.values() if c.path == k] for k in (True, False))
    totals = [model.objective, *(side for c in ends for side in (c.left, c.right))]
    integrals = list(dict.fromkeys(c for each in totals for c in calls(each, "integral")))
    sizes = {"nx": [len(start)], "nu": [len(lower)], "nq": [len(integrals)], "nh": [len(paths)]}
    problem = yapss.Problem(name="peer", nd=len(ends), **sizes)

    def total(phase, formula):
        values = named(model, phase.final_state, (lower + upper) / 2, phase.final_time)
        known = {c: evaluate(c.arguments[0], values, ARITHMETIC) for c in calls(formula, "final")}
        known |= zip(integrals, phase.integral, strict=True)
        return evaluate(formula, values, ARITHMETIC, known)

    def objective(arg):
        arg.objective = total(arg.phase[0], model.objective)

    def discrete(arg):
        arg.discrete = [total(arg.phase[0], c.left) - total(arg.phase[0], c.right) for c in ends]

    def continuous(arg):
        phase = arg.phase[0]
        values = named(model, phase.state, phase.control, phase.time)
        value = partial(evaluate, values=values, arithmetic=ARITHMETIC)
        phase.dynamics[:] = [value(each) for each in model.equations.values()]
        if integrals:
            phase.integrand[:] = [value(each.arguments[0]) for each in integrals]
        if paths:
            phase.path[:] = [value(each.left) - value(each.right) for each in paths]

    problem.functions.objective, problem.functions.continuous = objective, continuous
    problem.functions.discrete = discrete if ends else None
    problem.sense = "maximize" if model.maximize else "minimize"
    limits, guess, mesh = problem.bounds.phase[0], problem.guess.phase[0], problem.mesh.phase[0]
    limits.initial_time.lower = limits.initial_time.upper = 0.0
    limits.final_time.lower, limits.final_time.upper = horizon.min, horizon.max
    limits.initial_state.lower[:] = limits.initial_state.upper[:] = start
    limits.control.lower[:], limits.control.upper[:] = lower, upper
    for bound, chosen in ((limits.path, paths), (problem.bounds.discrete, ends)):
        bound.lower[:] = [-np.inf if each.relation == "<=" else 0.0 for each in chosen]
        bound.upper[:] = [np.inf if each.relation == ">=" else 0.0 for each in chosen]
    guess.time = [0.0, (horizon.min + horizon.max) / 2]
    guess.state = [[each, each] for each in start]
    guess.control = [[each, each] for each in np.nan_to_num((lower + upper) / 2, posinf=0)]
    mesh.collocation_points, mesh.fraction = segments * [points], segments * [1 / segments]
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"
    problem.ipopt_options.max_iter = IPOPT_ITERATIONS
    # By default IPOPT oversteps bounds by 1e-8, which alone can cost the eighth digit.
    problem.ipopt_options.bound_relax_factor = 0.0
    solution = problem.solve()
    return solution.objective if solution.nlp_info.ipopt_status in (0, 1) else None


def with_rockit(model, controls, size):
    """`size` intervals of Radau collocation of degree 4, with controls linear in each."""
    import rockit

    lower, upper = bounds(model, controls)
    problem = rockit.Ocp(T=model.horizon.max)
    x = [problem.state() for _ in model.initial]
    u = [problem.control(order=1) if a < b else a for a, b in zip(lower, upper, strict=True)]
    slopes, running = rates(model, x, u)
    for state, slope, start in zip(x, slopes, model.initial.values(), strict=True):
        problem.set_der(state, slope)
        problem.subject_to(problem.at_t0(state) == start)
        problem.set_initial(state, start)
    for control, a, b in zip(u, lower, upper, strict=True):
        if a < b:
            problem.subject_to(a <= (control <= b))
            problem.set_initial(control, (a + b) / 2)
    total = problem.integral(running)
    problem.add_objective(total)
    problem.method(rockit.DirectCollocation(N=int(size), degree=4))
    ipopt = {"print_level": 0, "sb": "yes", "max_iter": IPOPT_ITERATIONS, "bound_relax_factor": 0}
    problem.solver("ipopt", {"ipopt": ipopt, "print_time": False, "expand": True})
    try:
        return float(problem.solve().value(total))
    except RuntimeError:
        return None


def _derived(model):
    """What a user derives by hand, as plain Python functions. This is not timed."""
    import sympy

    x, u, costate = (
        sympy.symbols(f"{name}:{count}")
        for name, count in zip(
            "xul", map(len, (model.initial, model.controls, model.initial)), strict=True
        )
    )
    slopes, running = rates(model, x, u)
    hamiltonian = running + sum(a * b for a, b in zip(costate, slopes, strict=True))
    adjoint = [-hamiltonian.diff(each) for each in x]
    update = [each - hamiltonian.diff(each) / hamiltonian.diff(each, 2) for each in u]
    return [
        sympy.lambdify([x, u, costate], each, "numpy", cse=True)
        for each in (slopes, adjoint, update, running)
    ]


def with_sweep(model, controls, size, derived):
    """`size` steps of RK4 forward and backward in NumPy, averaging old and new controls."""
    from scipy.integrate import simpson

    state, adjoint, update, running = derived
    steps, (lower, upper) = int(size), bounds(model, controls)
    h = model.horizon.max / steps
    x, costate = np.zeros((2, steps + 1, len(model.initial)))
    u, x[0] = np.tile(lower, (steps + 1, 1)), list(model.initial.values())
    for _ in range(SWEEP_ITERATIONS):
        for i in range(steps):
            between = (u[i] + u[i + 1]) / 2
            k1 = np.array(state(x[i], u[i], x[i]))
            k2 = np.array(state(x[i] + h / 2 * k1, between, x[i]))
            k3 = np.array(state(x[i] + h / 2 * k2, between, x[i]))
            k4 = np.array(state(x[i] + h * k3, u[i + 1], x[i]))
            x[i + 1] = x[i] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        if not np.isfinite(x).all():
            return None
        for i in range(steps, 0, -1):
            middle, between = (x[i] + x[i - 1]) / 2, (u[i] + u[i - 1]) / 2
            k1 = np.array(adjoint(x[i], u[i], costate[i]))
            k2 = np.array(adjoint(middle, between, costate[i] - h / 2 * k1))
            k3 = np.array(adjoint(middle, between, costate[i] - h / 2 * k2))
            k4 = np.array(adjoint(x[i - 1], u[i - 1], costate[i] - h * k3))
            costate[i - 1] = costate[i] - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        new = (u + np.clip(np.array(update(x.T, u.T, costate.T)).T, lower, upper)) / 2
        if np.abs(new - u).sum() <= SWEEP_TOLERANCE * np.abs(new).sum():
            return float(simpson(running(x.T, u.T, costate.T), dx=h))
        u = new
    return None


def in_new_thread(function, *arguments, **options):
    """ocp keeps compiled models by thread, so a new one compiles afresh."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function, *arguments, **options).result()


def with_ocp(model, controls, size):
    """`size` is the tolerance. Compiling the model is timed too."""
    from ocp.analysis.single.run import attempt

    found = in_new_thread(attempt, model, controls, tol=float(size))
    return found.objective if found.status == "optimal" else None


def main():
    tool, path, controls, sizes, *changes = sys.argv[1:]
    model = load(path).with_values(**dict(each.split("=") for each in changes))
    solve = {"yapss": with_yapss, "rockit": with_rockit, "sweep": with_sweep, "ocp": with_ocp}[tool]
    extra = [_derived(model)] if tool == "sweep" else []
    chosen = [name for name in controls.split("+") if name in model.controls]
    with np.errstate(all="ignore"):
        solve(
            model, [], {"yapss": "1x3", "ocp": "1e-3"}.get(tool, "2"), *extra
        )  # load the libraries
        for size in sizes.split(","):
            began = time.process_time()
            objective = solve(model, chosen, size, *extra)
            seconds = time.process_time() - began
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            row = {"size": size, "objective": objective, "seconds": seconds, "megabytes": peak}
            print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
