"""A mesh, a degree and a guess that the user chooses."""

import math
from pathlib import Path

import numpy as np
import pytest
from small_models import REGULATOR

import ocp

BASE = ocp.loads(REGULATOR)
BOUNDED = {"u": {"min": -1, "max": 1}}
# The entries that differ from BASE, and the optimum in closed form.
CASES = {
    "smooth": ({}, math.tanh(1)),
    "bang-bang": (
        {"minimize": "integral(u/3 - x)", "controls": {"u": {"min": 0, "max": 1}}},
        -11 / 9,
    ),
    "boundary arc": (
        {"minimize": "integral(-x)", "controls": BOUNDED, "constraints": {"top": "x <= 1.37"}},
        -1.37 + 0.37**2 / 2,
    ),
    "singular arc": ({"horizon": 2.3, "minimize": "integral(x^2)", "controls": BOUNDED}, 1 / 3),
    "free horizon": (
        {
            "horizon": {"min": 0.1, "max": 5},
            "minimize": "integral(1 + u^2)",
            "constraints": {"end": "final(x) == 3"},
        },
        4,
    ),
}


def test_the_mesh_is_solved_once_and_kept():
    solution = ocp.solve(BASE, mesh=4, degree=2)
    assert solution.mesh == ((0, 0.25, 0.5, 0.75, 1), (2, 2, 2, 2))
    assert [(row.intervals, row.nodes) for row in solution.history] == [(4, 8)]
    assert solution.status == "inaccurate"
    assert f"verified to {solution.achieved_tol:g}" in solution.message
    assert ocp.solve(BASE, mesh=4, degree=2, tol=solution.achieved_tol).status == "optimal"


def test_one_implicit_euler_step_gives_its_own_optimum():
    # It minimises (1 + u)² + u², and the replay integrates (1 − t/2)² + 1/4.
    solution = ocp.solve(BASE, mesh=1, degree=1)
    assert solution.control("u")(0.3) == pytest.approx(-0.5)
    assert solution.objective == pytest.approx(7 / 12 + 1 / 4)
    assert (solution.status, solution.achieved_tol) == ("inaccurate", None)
    assert "not verified" in solution.message


@pytest.mark.parametrize("case", CASES)
def test_it_claims_no_more_than_it_has(case):
    entries, exact = CASES[case]
    model, random, claims = BASE.with_entries(entries), np.random.default_rng(3), 0
    for count, degree in zip(random.integers(5, 40, 4), (1, 2, 3, 5), strict=True):
        solution = ocp.solve(model, mesh=count, degree=degree, starts=1)
        if solution.achieved_tol is not None:
            claims += 1
            assert solution.objective == pytest.approx(exact, rel=solution.achieved_tol)
    assert claims


def test_a_path_constraint_holds_at_degree_one():
    model = BASE.with_entries(CASES["boundary arc"][0])
    assert ocp.solve(model, mesh=10, degree=1).state("x")(1) == pytest.approx(1.37)


def test_listed_times_gain_the_ends_and_the_periods_of_a_held_control():
    model = BASE.with_entries({"controls": {"u": {"step": 0.5}}})
    assert ocp.solve(model, mesh=np.array([0.1, 0.7])).mesh[0] == (0, 0.1, 0.5, 0.7, 1)


@pytest.mark.slow
def test_a_guess_chooses_the_basin_of_a_local_solve_but_not_of_a_search():
    model = BASE.with_entries(
        {
            "minimize": "1 + ((final(x) - 1)^2 - 1)^2 + integral(u^2)/10 + final(x)/10",
            "controls": {"u": {"min": -2, "max": 2}},
        }
    )
    for mesh in (None, 5):
        local = ocp.solve(model, mesh=mesh, guess={"u": 1}, starts=1)
        best = ocp.solve(model, mesh=mesh, guess=local)
        assert local.control("u")(0.5) > 0.9 and best.control("u")(0.5) < -0.9


def test_a_failure_of_ipopt_is_raised():
    with pytest.raises(ocp.SolveError, match=r"failed.*on this mesh IPOPT stopped"):
        ocp.solve(BASE, mesh=4, ipopt_options={"max_iter": 0})


@pytest.mark.slow
def test_an_infeasible_problem_is_called_so():
    model = BASE.with_entries({"controls": BOUNDED, "constraints": {"far": "final(x) >= 3"}})
    with pytest.raises(ocp.SolveError, match="infeasible"):
        ocp.solve(model, mesh=4)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"mesh": 0}, "whole number of intervals"),
        ({"mesh": 2.5}, "whole number of intervals"),
        ({"mesh": "fine"}, "whole number of intervals"),
        ({"mesh": [0, math.nan]}, "whole number of intervals"),
        ({"mesh": [0, 0.6, 0.5]}, "must rise"),
        ({"mesh": [0, 2]}, "beyond the horizon"),
        ({"mesh": 10**9}, "use fewer"),
        ({"mesh": 4, "degree": 10}, "from 1 to 9"),
        ({"degree": 3}, "needs a mesh"),
        ({"mesh": 4, "method": "sweep"}, "for collocation"),
        ({"guess": {"v": 1}}, "no control"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(ocp.InputError, match=cause):
        ocp.solve(BASE, **keywords)


def test_the_command(cli):
    Path("m.toml").write_text(REGULATOR)
    first, _ = cli("solve m.toml --mesh 4 --degree 2 --out first --json")
    assert first["status"] == "inaccurate" and first["history"][0]["nodes"] == 8
    again, _ = cli("solve m.toml --mesh 0,0.4,1 --guess first/trajectory.csv --starts 1 --json")
    assert again["history"][0]["nodes"] == 6
    assert again["objective"] == pytest.approx(math.tanh(1), rel=again["achieved_tol"])
    assert "not verified" in cli("solve m.toml --mesh 1 --degree 1", 1)[1]
    assert "whole number of intervals" in cli("solve m.toml --mesh 2.5", 2)[1]


def test_the_command_keeps_its_guess(cli):
    Path("m.toml").write_text(REGULATOR)
    Path("out").mkdir()
    Path("out/trajectory.csv").write_text(guess := "t,u\n0,0\n1,0\n")
    cli("solve m.toml --guess out/trajectory.csv --out out", 2)
    assert Path("out/trajectory.csv").read_text() == guess


def test_run_gives_ipopt_its_options(cli):
    Path("m.toml").write_text(REGULATOR)
    command = "run m.toml --no-sweep --jobs 1 --json --nlp-solver casadi --ipopt-option"
    assert "Number of Iterations" in cli(f"{command} print_level=5")[1]
    assert "IPOPT refused" in cli(f"{command} no_such=1", 2)[1]
