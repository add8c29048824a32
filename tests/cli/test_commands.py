import csv
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from rich.console import Console

import ocp
from ocp.analysis.single import run as single
from ocp.cli import execute, terminal
from ocp.solvers import solve as solver

# The optimum is u = min(1, w(1 - t)), since x(1) falls by the integral of (1 - t)u.
RAMP = """
title = "[bold]A ramp[/bold] \\u001b[2J"
time_unit = "day"
horizon = 1
minimize = "w*final(x) + integral(u^2/2)"
[parameters]
w = 2
[initial]
x = 1
[controls]
u = "the [red] lever"
[equations]
x = "-(1 - t)*u"
[outcomes]
cost = "integral(u^2/2)"
burden = "final(x)"
"""
OPTIMUM = 2 * (1 - 3 / 8 - 1 / 12) + 1 / 4 + 1 / 12
TABLE = "strategy,cost,effect\nA,5000,1\nB,12000,1.5\nC,10000,2\nD,25000,3\nE,35000,4\nF,55000,5\n"


@pytest.fixture
def cli(cli):
    """Runs a command in a folder that holds ramp.toml and table.csv."""
    Path("ramp.toml").write_text(RAMP)
    Path("table.csv").write_text(TABLE)
    return cli


def test_solve_prints_the_documented_fields(cli):
    found, _ = cli("solve ramp.toml --json")
    assert (found["status"], found["horizon"]) == ("optimal", 1)
    assert found["objective"] == pytest.approx(OPTIMUM, rel=1e-8)
    assert found["error_estimate"] <= 1e-8
    assert found["outcomes"]["cost"] == pytest.approx(1 / 3, rel=1e-6)
    assert found["switches"]["u"][0] == pytest.approx(0.5, abs=1e-4)


def test_solve_tells_the_switch_and_shows_text_as_text(cli):
    out, _ = cli("solve ramp.toml")
    assert "Full effort from day 0 to 0.5" in out
    assert "[bold]A ramp[/bold]" in out
    assert "the [red] lever" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("command", "seed"),
    [
        ("solve", 7),
        ("run --jobs 1", 7),
        ("check --sweep-steps 10", 7),
        ("budget --jobs 1 --budget 0.1", 7),
        ("uncertainty --jobs 1 --samples 1", 0),  # its --seed is that of the draws
    ],
)
def test_the_search_options_reach_every_solve(cli, monkeypatch, command, seed):
    uncertain = '[uncertainty]\nw = { distribution = "uniform", min = 1, max = 3 }'
    Path("ramp.toml").write_text(RAMP + uncertain)
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path.cwd()))
    seen, real = set(), solver.Task

    def task(strategy, settings):
        seen.add((settings.starts, settings.seed, settings.time_limit))
        return real(strategy, settings)

    monkeypatch.setattr(solver, "Task", task)
    cli(f"{command} ramp.toml --starts 2 --seed 7 --time-limit 90 --json")
    # A study's sweep has one start, in the basin that the search found.
    assert seen == {(2, seed, 90), *[(1, seed, 90)] * command.startswith("run")}


def test_a_long_solve_says_where_it_stands(cli, monkeypatch):
    monkeypatch.setattr(terminal, "LOG_INTERVAL", -1)
    found, err = cli("solve ramp.toml --json")
    last = err.splitlines()[-1]
    assert last.startswith(f"Solving: round {len(found['history'])}, best objective")
    assert float(last.split()[-1]) == pytest.approx(OPTIMUM, rel=1e-7)


def test_run_shows_each_strategys_rounds_if_asked(cli):
    line = "run ramp.toml --jobs 1 --no-sweep --no-report"
    assert "rounds for u" in cli(f"{line} --verbose")[0]
    assert "rounds" not in cli(line)[0]


def test_set_and_controls(cli):
    found, _ = cli("solve ramp.toml --set w=1/2 --set x=4 --json")
    assert found["objective"] == pytest.approx(2 - 1 / 24, rel=1e-8)
    assert cli("solve ramp.toml --controls none --json")[0]["objective"] == pytest.approx(2)


def test_a_talkative_ipopt_leaves_the_json_clean(cli):
    found, err = cli("solve ramp.toml --ipopt-option print_level=5 --json")
    assert found["status"] == "optimal"
    assert "Number of Iterations" in err


@pytest.mark.skipif(os.name != "posix", reason="calls the C library")
def test_what_native_code_buffers_stays_off_standard_output(monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    code = (
        "import ctypes; from ocp.cli.terminal import progress\n"
        "with progress('Solving'): ctypes.CDLL(None).puts(b'from BLAS')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stdout == b""
    assert b"from BLAS" in done.stderr


def test_a_written_trajectory_simulates_to_the_same_objective(cli):
    cli("solve ramp.toml --out out")
    with open("out/trajectory.csv") as file:
        assert next(csv.reader(file)) == ["t", "x", "u", "costate_x"]
    found, _ = cli("simulate ramp.toml --controls-file out/trajectory.csv --json")
    assert found["objective"] == pytest.approx(OPTIMUM, rel=1e-5)
    assert "objective 2," in cli("simulate ramp.toml")[0]


def test_a_binding_budget_shows_its_shadow_price(cli):
    # u = w'(1 - t) spends w'²/6, so 1/24 buys w' = 1/2, and the price is 1 - w/w' = -3.
    Path("tight.toml").write_text(RAMP + '[constraints]\nspend = "integral(u^2/2) <= 1/24"')
    line = next(row for row in cli("solve tight.toml")[0].splitlines() if "spend" in row)
    assert line.split()[-2:] == ["binding", "-3"]


def test_held_controls_show_their_cost(cli):
    Path("held.toml").write_text(RAMP.replace('u = "the [red] lever"', "u = { step = 1 }"))
    # Held at 1, the objective is 3/2, which is 1/12 above the continuous optimum.
    assert "costs 0.08333" in cli("solve held.toml")[0]


def test_an_infeasible_solve_exits_with_1(cli):
    Path("hard.toml").write_text(RAMP + '[constraints]\nend = "final(x) <= 0.1"')
    found, err = cli("solve hard.toml --json", status=1)
    assert found["status"] == "infeasible"
    assert "end" in err


def test_run_writes_a_report_by_default_and_can_be_repeated(cli):
    out, err = cli("run ramp.toml --jobs 1 --no-sweep")
    assert max(map(len, out.splitlines())) <= 80
    assert str(Path("ramp-results/report.html")) in out
    assert "Solving 2 strategies" in err
    cli("run ramp.toml --jobs 1 --no-sweep --set w=1")
    assert ocp.load_results("ramp-results")["u"].objective == pytest.approx(5 / 6)
    again, _ = cli("icer ramp-results/strategies.csv --json")
    assert again["strategies"][1]["icer"] == pytest.approx(0.5, rel=1e-6)


def test_run_with_json_writes_nothing(cli):
    found, _ = cli("run ramp.toml --jobs 1 --wtp 1 --json")
    idle, best = found["strategies"]
    assert (idle["name"], idle["controls"], idle["icer"], idle["acer"]) == ("none", [], None, None)
    assert best["averted"] == pytest.approx(11 / 24, rel=1e-6)
    assert best["icer"] == best["acer"] == pytest.approx(8 / 11, rel=1e-6)
    assert best["sweep"]["objective"] == pytest.approx(OPTIMUM, rel=1e-6)
    assert best["sweep"]["textbook"]["status"] == "converged"
    assert (best["dominance"], found["recommended"]) == ("frontier", "u")
    assert sorted(os.listdir()) == ["ramp.toml", "table.csv"]


def test_a_failed_strategy_exits_with_1_and_is_not_ranked(cli, monkeypatch):
    real = single.optimum

    def solver(settings, system, controls, given):
        solution = real(settings, system, controls, given)
        return (
            replace(solution, status="inaccurate", message="Too rough.", achieved_tol=None)
            if controls
            else solution
        )

    monkeypatch.setattr(single, "optimum", solver)
    found, err = cli("run ramp.toml --jobs 1 --no-sweep --json --out out", status=1)
    assert [s["dominance"] for s in found["strategies"]] == ["frontier", None]
    assert "left out: u (inaccurate). The ranking could change. Too rough." in err
    assert "Too rough." in Path("out/report.html").read_text(encoding="utf-8")
    assert os.listdir("out/trajectories") == ["none.csv"]


@pytest.mark.parametrize("name", ["report.html", "figures/plane.pdf", "trajectories/u.csv"])
def test_a_file_in_the_way_is_found_before_any_solve(cli, monkeypatch, name):
    monkeypatch.setattr(single, "optimum", partial(pytest.fail, "solved"))
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("mine")
    assert "will not be replaced" in cli("run ramp.toml --jobs 1 --out out", status=2)[1]
    assert Path("out", name).read_text() == "mine"


def test_icer(cli):
    found, _ = cli("icer table.csv --wtp 15000 --json")
    assert [row["icer"] for row in found["strategies"]] == [None, None, 5000, None, 12500, 20000]
    assert found["recommended"] == "E"
    assert "extendedly dominated by C and E" in cli("icer table.csv --out out")[0]
    assert Path("out/plane.pdf").read_bytes().startswith(b"%PDF")


def test_list_and_new(cli):
    assert "seir-sei" in cli("list")[0]
    assert "seir-sei" in [row["name"] for row in cli("list --json")[0]["models"]]
    cli("new mine --from seir-sei")
    assert ocp.load("mine.toml").parameters == ocp.load("seir-sei").parameters
    assert "exists" in cli("new mine", status=2)[1]
    assert ocp.load(cli("new other --json")[0]["path"]).controls


@pytest.mark.parametrize(("name", "typed"), [("β-1", "β-1.toml"), ("my model", '"my model.toml"')])
def test_new_suggests_a_command_that_every_shell_takes(cli, capfd, name, typed):
    assert execute(["new", name]) == 0
    assert capfd.readouterr().out.endswith(f"ocp run {typed}\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run seir-sie", 'Did you mean "seir-sei"'),
        ("run ramp.toml --set W=1", 'Did you mean "w"'),
        ("run ramp.toml --set w", "NAME=VALUE"),
        ("run ramp.toml --set w=nan", "nan"),
        ("run ramp.toml --tol 0", "--tol"),
        ("run ramp.toml --tol nan", "--tol"),
        ("run ramp.toml --tol 1e-14", "between 1e-11 and 0.01"),
        ("run ramp.toml --jobs 0", "--jobs"),
        ("run ramp.toml --starts 0", "--starts"),
        ("solve ramp.toml --starts many", "--starts"),
        ("check ramp.toml --seed -1", "--seed"),
        ("budget ramp.toml --time-limit 0", "seconds above 0"),
        ("uncertainty ramp.toml --time-limit nan", "seconds above 0"),
        ("run ramp.toml --wtp -1", "Willingness to pay"),
        ("run ramp.toml --burden deaths", 'no outcome "deaths"'),
        ("run ramp.toml --out table.csv", "not a directory"),
        ("solve ramp.toml --controls v", '"v"'),
        ("solve ramp.toml --method newton", "collocation"),
        ("solve ramp.toml --ipopt-option no_such=1", "no_such"),
        ("simulate ramp.toml --controls-file absent.csv", "absent.csv"),
        ("icer absent.csv", "absent.csv"),
        ("frobnicate", "No such command"),
    ],
)
def test_bad_input_exits_with_2(cli, line, message):
    out, err = cli(line, status=2)
    assert message in err
    assert out == ""


def test_bad_input_with_json_is_still_one_document(cli):
    assert "absent" in cli("solve absent --json", status=2)[0]["error"]
    assert "--bogus" in cli("solve ramp.toml --bogus --json", status=2)[0]["error"]


def test_a_fault_of_our_own_is_one_line_unless_debugging(cli, monkeypatch):
    monkeypatch.delenv("OCP_DEBUG", raising=False)
    monkeypatch.setattr("ocp.model.loading.load", lambda _: 1 / 0)
    found, err = cli("solve ramp.toml --json", status=1)
    assert "ZeroDivisionError" in found["error"]
    assert err.count("\n") == 1
    monkeypatch.setenv("OCP_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        cli("solve ramp.toml")


@pytest.mark.parametrize("line", ["list", "list --json", "--help"])
def test_a_closed_pipe_ends_the_command_quietly(line):
    command = [sys.executable, "-m", "ocp", *line.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("solve ramp.toml --starts 1", "solution.json"),
        ("simulate ramp.toml", "simulation.json"),
        ("check ramp.toml --starts 1 --sweep-steps 10", "check.json"),
        ("r0 seir-sei --no-solve", "r0.json"),
    ],
)
def test_a_closed_pipe_costs_no_files(cli, monkeypatch, line, name):
    def closed(*_, **__):
        raise SystemExit(1)  # as Rich does when the reader has gone

    monkeypatch.setattr(Console, "print", closed)
    cli(f"{line} --out out", status=1)
    assert json.loads(Path("out", name).read_text())


@pytest.mark.parametrize("line", ["--help", "list", "run --help"])
def test_quick_commands_load_no_numerical_library(line):
    code = (
        "import sys; from ocp.cli import execute; assert execute(sys.argv[1:]) == 0;"
        "assert not {'numpy', 'casadi', 'matplotlib', 'sympy', 'scipy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code, *line.split()], capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_exits_with_130_and_writes_nothing(tmp_path, jobs):
    command = [sys.executable, "-m", "ocp", "run", "knowlesi-resistance", "--jobs", jobs]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert any("Solving" in line for line in process.stderr)
        time.sleep(0.7)
        process.send_signal(signal.SIGINT)
        err = process.stderr.read()  # which ends only when the workers, too, have gone
    assert process.returncode == 130
    assert "Traceback" not in err
    assert not list(tmp_path.iterdir())
