"""Machine code must give the very numbers that CasADi's interpreter gives."""

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.numerics import kernel, machine_code
from ocp.numerics.kernel import Loop
from ocp.problem.symbolic import CASADI, interpolated
from ocp.system.parts import Series

pytest.importorskip("llvmlite")
SPECIAL = [0.0, 1.0, -1.0, 2.0, np.inf, -np.inf, np.nan, 1e-310]


def both_ways(function, *arrays):
    found = []
    for calls in (-1e9, 1e9):
        repeated, result = Loop(function), np.empty((len(arrays[0]), function.numel_out(0)))
        assert repeated.compiled(calls) == (calls > 0)
        repeated(*arrays, result)
        found.append(result)
    return found


def test_every_operation_of_the_language_and_its_derivatives():
    x = ca.SX.sym("x", 2)
    a, b = x[0], x[1]
    binary = ("+", "*", "/", "^", "min", "max", "mod", "and", "or", "<", "<=", ">", ">=", "==")
    values = [
        f(a, b) if k in binary else f(a) for k, f in CASADI.items() if k not in ("if", "number")
    ]
    values = ca.vertcat(*values, CASADI["if"](a < b, a, b), a**2.5, ca.asinh(a))
    outputs = ca.densify(ca.vertcat(values, ca.vec(ca.jacobian(values, x))))
    pairs = np.array([[p, q] for p in SPECIAL for q in SPECIAL])
    points = np.vstack([pairs, np.random.default_rng(0).normal(0, 3, (200, 2))])
    np.testing.assert_array_equal(*both_ways(ca.Function("f", [x], [outputs]), points))


@pytest.mark.parametrize("steps", [False, True])
def test_a_series_and_its_slope(steps):
    random, t = np.random.default_rng(1), ca.SX.sym("t")
    times, rows = np.sort(random.uniform(0, 10, 30)), random.normal(size=30)
    value = interpolated(Series(tuple(times), tuple(rows), steps=steps), t)
    at = random.uniform(times[0], times[-1], 100)
    outputs = ca.densify(ca.vertcat(value, ca.jacobian(value, t), ca.hessian(value, t)[0]))
    k, slopes = times.searchsorted(at) - 1, np.diff(rows) / np.diff(times)
    expected = [rows[k], 0 * at] if steps else [np.interp(at, times, rows), slopes[k]]
    for found in both_ways(ca.Function("f", [t], [outputs]), at[:, None]):
        assert found == pytest.approx(np.column_stack([*expected, 0 * at]), rel=1e-12)


def test_values_pass_between_the_parts_of_a_long_function(monkeypatch):
    monkeypatch.setattr(machine_code, "PART", 7)
    x = y = ca.SX.sym("x", 5)
    for k in range(10):
        y = ca.sin(y) * x[k % 5] + y[::-1]
    points = np.random.default_rng(2).normal(size=(20, 5))
    np.testing.assert_array_equal(*both_ways(ca.Function("f", [x], [y]), points))


def test_an_instruction_without_a_translation_is_interpreted():
    x = ca.SX.sym("x")
    repeated, result = Loop(ca.Function("f", [x], [ca.erf(x)])), np.empty((1, 1))
    assert not repeated.compiled(1e9)
    repeated(np.ones((1, 1)), result)
    assert result.item() == pytest.approx(0.8427007929497149)


def test_a_solve_is_the_same_without_machine_code(monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    def solved():
        with ThreadPoolExecutor(1) as thread:  # which compiles the model afresh
            return thread.submit(ocp.solve, "infective-immigrants", starts=2).result()

    def recorded(*arguments, **options):
        made.append(code := machine_code.machine_code(*arguments, **options))
        return code

    made = []
    monkeypatch.setattr(kernel, "machine_code", recorded)
    monkeypatch.delenv(kernel.INTERPRET, raising=False)
    compiled = solved()
    assert made
    made.clear()
    monkeypatch.setenv(kernel.INTERPRET, "1")
    assert solved().history == compiled.history
    assert not made


def test_an_llvm_that_is_too_old_leaves_the_work_to_the_interpreter(monkeypatch):
    binding = pytest.importorskip("llvmlite.binding")
    monkeypatch.setattr(binding, "llvm_version_info", (15, 0, 7))  # that of llvmlite 0.44
    monkeypatch.setattr(machine_code, "_llvm", machine_code._llvm.__wrapped__)
    x = ca.SX.sym("x")
    repeated, result = Loop(ca.Function("f", [x], [x**2])), np.empty((1, 1))
    assert not repeated.compiled(1e9)
    repeated(np.full((1, 1), 3.0), result)
    assert result.item() == 9
