"""ocp's textbook sweep against a plain NumPy one, iterate by iterate.

The plain sweep shares no code with ocp. Its adjoints and control formulas are derived by hand.
"""

from itertools import islice, pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp

MODEL = """
horizon = 30
{sense} = "{sign}(integral(10*I + v^2 + 2*d^2) + 5*final(I))"
initial = {{ S = 0.95, I = 0.05 }}
parameters = {{ beta = {beta} }}
controls = {{ v = {{ max = 0.6 }}, d = {{ max = {top} }} }}
definitions = {{ new = "beta*(1 + 0.3*sin(t/5))*(1 - d)*S*I" }}
equations = {{ S = "-new - 0.05*v*S", I = "new - 0.2*I" }}
outcomes = {{ cost = "integral(v^2 + 2*d^2)", burden = "integral(new)" }}
"""
# The adjoint of S lacks its term in v, and the formula of d the costate of S.
PRINTED = """
[definitions]
b = "beta*(1 + 0.3*sin(t/5))"
[adjoints]
S = "(costate_S - costate_I)*b*(1 - d)*I"
I = "-({sign}10) + (costate_S - costate_I)*b*(1 - d)*S + 0.2*costate_I"
[controls]
v = "{sign}0.025*costate_S*S"
d = "{sign}costate_I*b*S*I/4"
"""


def load(beta=0.3, top=0.5, sign=""):
    sense = "maximize" if sign else "minimize"
    return ocp.loads(MODEL.format(beta=beta, top=top, sign=sign, sense=sense))


def rates(t, y, u, beta=0.3):
    """Of S, I, the running cost, the cost and the burden."""
    (s, i), (v, d) = y[:2], u
    new, effort = beta * (1 + 0.3 * np.sin(t / 5)) * (1 - d) * s * i, v**2 + 2 * d**2
    return np.array([-new - 0.05 * v * s, new - 0.2 * i, 10 * i + effort, effort, new])


def plain_sweep(steps, damping, start, beta=0.3, top=lambda t: 0.5, wrong=()):
    """Each iteration's states and costates, and the controls that it makes of them."""
    t, h = np.linspace(0, 30, steps + 1), 30 / steps
    upper = np.column_stack([0.6 + 0 * t, top(t) + 0 * t])

    def contact(t):
        return beta * (1 + 0.3 * np.sin(t / 5))

    def adjoint(t, lam, y, u):
        shared = (lam[0] - lam[1]) * contact(t) * (1 - u[1])
        vaccinated = 0 if "S" in wrong else 0.05 * u[0] * lam[0]
        return np.array([shared * y[1] + vaccinated, -10 + shared * y[0] + 0.2 * lam[1]])

    def between(u, k):
        """The mean of two neighbours, as shares of the bound where that varies."""
        return (u[k] / upper[k] + u[k + 1] / upper[k + 1]) / 2 * [0.6, top(t[k] + h / 2)]

    u = np.minimum(start, upper)
    while True:
        y, lam = np.zeros((steps + 1, 5)), np.zeros((steps + 1, 2))
        y[0, :2], lam[-1] = (0.95, 0.05), (0, 5)
        for k in range(steps):
            middle = between(u, k)
            k1 = rates(t[k], y[k], u[k], beta)
            k2 = rates(t[k] + h / 2, y[k] + h / 2 * k1, middle, beta)
            k3 = rates(t[k] + h / 2, y[k] + h / 2 * k2, middle, beta)
            k4 = rates(t[k + 1], y[k] + h * k3, u[k + 1], beta)
            y[k + 1] = y[k] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        for k in range(steps, 0, -1):
            middle = (y[k] + y[k - 1]) / 2, between(u, k - 1)
            k1 = adjoint(t[k], lam[k], y[k], u[k])
            k2 = adjoint(t[k] - h / 2, lam[k] - h / 2 * k1, *middle)
            k3 = adjoint(t[k] - h / 2, lam[k] - h / 2 * k2, *middle)
            k4 = adjoint(t[k - 1], lam[k] - h * k3, y[k - 1], u[k - 1])
            lam[k - 1] = lam[k] - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        gap = lam[:, 1] - (0 if "d" in wrong else lam[:, 0])
        best = [0.025 * lam[:, 0] * y[:, 0], gap * contact(t) * y[:, 0] * y[:, 1] / 4]
        u = damping * u + (1 - damping) * np.clip(np.column_stack(best), 0, upper)
        yield SimpleNamespace(t=t, x=y[:, :2], lam=lam, u=u, objective=y[-1, 2] + 5 * y[-1, 1])


def until_settled(iterates, tolerance):
    """The iteration that passes Lenhart and Workman's test, its iterate, and the next."""
    old = 0
    for number, this in enumerate(iterates, start=1):
        new = np.hstack([this.u, this.x, this.lam])
        if (np.abs(new - old).sum(axis=0) <= tolerance * np.abs(new).sum(axis=0)).all():
            return number, this, next(iterates)
        old = new
    raise AssertionError


def assert_iterates_match(model, plain, sign=1, **settings):
    iterates = list(islice(plain, 7))
    for number, (this, following) in enumerate(pairwise(iterates), start=1):
        ours = ocp.sweep(model, iterations=number, **settings)
        assert ours.iterations == number
        for k, (control, state) in enumerate(zip("vd", "SI", strict=True)):
            assert ours.control(control)(this.t) == pytest.approx(this.u[:, k], abs=1e-11)
            # ocp gives the states and costates of its last controls.
            assert ours.state(state)(this.t) == pytest.approx(following.x[:, k], abs=1e-11)
            assert sign * ours.costate(state)(this.t) == pytest.approx(
                following.lam[:, k], abs=1e-9
            )


@pytest.mark.parametrize("seed", range(4))
def test_every_iterate_matches(seed):
    random = np.random.default_rng(seed)
    beta, damping, start = random.uniform([0.2, 0, 0], [0.5, 0.9, 0.6]).tolist()
    settings = {"steps": int(random.integers(20, 60)), "damping": damping, "start": start}
    model = load(beta, sign="-" * (seed % 2))
    assert_iterates_match(model, plain_sweep(**settings, beta=beta), (-1) ** seed, **settings)


@pytest.mark.parametrize("sign", ["", "-"])
def test_every_iterate_matches_with_printed_formulas(tmp_path, sign):
    (path := tmp_path / "printed.toml").write_text(PRINTED.format(sign=sign))
    plain = plain_sweep(30, 0.5, 0, wrong="Sd")
    assert_iterates_match(load(sign=sign), plain, int(f"{sign}1"), steps=30, adjoints=path)


def test_every_iterate_matches_under_a_bound_that_varies(tmp_path):
    (path := tmp_path / "printed.toml").write_text(PRINTED.format(sign=""))
    model, settings = load(top='"0.1 + t/100"'), {"steps": 30, "damping": 0.5, "start": 0.05}
    for wrong, adjoints in (("", None), ("Sd", path)):
        plain = plain_sweep(**settings, top=lambda t: 0.1 + t / 100, wrong=wrong)
        assert_iterates_match(model, plain, **settings, adjoints=adjoints)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-6])
def test_it_stops_at_the_same_iterate(tolerance):
    number, last, following = until_settled(plain_sweep(30, 0.5, 0), tolerance)
    ours = ocp.sweep(load(), steps=30, tolerance=tolerance)
    assert (ours.status, ours.iterations) == ("converged", number)
    assert ours.objective == pytest.approx(following.objective, rel=1e-12)
    assert ours.values == pytest.approx(last.u, abs=1e-12)


def replayed(iterate):
    """The objective, the cost and the burden under straight lines through its controls."""

    def rate(t, y):
        return rates(t, y, [np.interp(t, iterate.t, each) for each in iterate.u.T])

    y = [0.95, 0.05, 0, 0, 0]
    for span in zip(iterate.t[:-1], iterate.t[1:], strict=True):
        y = solve_ivp(rate, span, y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return y[2] + 5 * y[1], y[3], y[4]


def test_each_mistake_costs_what_it_costs_the_plain_sweep(tmp_path):
    (path := tmp_path / "printed.toml").write_text(PRINTED.format(sign=""))
    model = load()
    check = ocp.check(model, adjoints=path, sweep_steps=30)
    costs, best = check.adjoints.costs, ocp.solve(model).objective
    idle = replayed(SimpleNamespace(t=np.array([0, 30]), u=np.zeros((2, 2))))[2]
    assert list(costs.mistakes) == ["adjoint of S", "control d"]
    for wrong, ours in zip(
        ("", "S", "d", "Sd"), (costs.exact, *costs.mistakes.values(), costs.sweep), strict=True
    ):
        objective, cost, burden = replayed(
            until_settled(plain_sweep(30, 0.5, 0, wrong=wrong), 1e-6)[1]
        )
        assert ours.outcomes == pytest.approx({"cost": cost, "burden": burden}, rel=1e-8)
        assert ours.excess == pytest.approx(objective / best - 1, abs=1e-8)
        assert ours.icer == pytest.approx(cost / (idle - burden), rel=1e-7)
    printed = check.to_dict()["adjoints"]["sweep"]
    assert (printed["status"], printed["excess"]) == ("converged", check.adjoints.sweep.excess)
    assert printed["excess"] > 1e-4
