"""The commands. Each loads its model first, so that a mistake there is reported at once.

A flag that has the name of one of the function's arguments reaches it through `options.twins`.
"""

from __future__ import annotations

import os
import re
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, terminal
from ocp.cli.output import Output, start_workers
from ocp.errors import InputError
from ocp.report.text import file_stems, printable

# Plain help: it is quicker, and leaves table names such as [strategies] alone.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        import ocp

        print(f"ocp {ocp.__version__}")
        raise typer.Exit


@app.callback()
def _ocp(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Verified optimal controls and cost-effectiveness rankings for epidemic models.

    Start with `ocp run seir-sei`, or with `ocp new NAME` for a model of your own.
    """


@app.command()
def run(
    context: typer.Context,
    source: options.Source,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("results")] = None,
    no_report: options.NoReport = False,
    no_sweep: Annotated[
        bool, typer.Option("--no-sweep", help="Skip the forward-backward sweeps.")
    ] = False,
    sweep_steps: options.SweepSteps = None,
    sweep_damping: options.SweepDamping = None,
    sweep_tolerance: options.SweepTolerance = 1e-6,
    sweep_start: options.SweepStart = None,
    sweep_iterations: options.SweepIterations = None,
    adjoints: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Printed formulas for the textbook sweep to use."),
    ] = None,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    wtp: options.Wtp = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    gap: options.Gap = 1e-4,
    nlp_solver: options.NlpSolver = options.IpoptBuild.casadi,
    ipopt_option: options.IpoptOption = None,
    jobs: options.Jobs = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Solve and rank every strategy, and write a report."""
    start_workers(jobs)
    model = options.load_model(source, changes)

    from ocp.analysis.ranking.present import Study
    from ocp.analysis.ranking.run import run
    from ocp.analysis.ranking.solving import strategies_of

    out = options.directory(out, no_report, json, model.name, "results")
    flags = options.twins(context, run)
    flags["ipopt_options"] = options.ipopt_options(ipopt_option)
    Output(Study, model, out, json, jobs=jobs, verbose=verbose).run(
        f"Solving {len(strategies_of(model))} strategies",
        lambda progress: run(model, sweep=not no_sweep, progress=progress, **flags),
    )


@app.command()
def solve(
    context: typer.Context,
    source: options.Source,
    controls: options.Controls = None,
    method: Annotated[
        options.Method, typer.Option(help="How to solve.")
    ] = options.Method.collocation,
    nlp_solver: options.NlpSolver = options.IpoptBuild.casadi,
    ipopt_option: options.IpoptOption = None,
    mesh: Annotated[
        str | None,
        typer.Option(
            metavar="N",
            help="A fixed mesh, which is not refined: N equal intervals, or times such as 0,10,50.",
        ),
    ] = None,
    degree: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Collocation points in each interval of --mesh. Default: 3."
        ),
    ] = None,
    guess: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A controls file, as one of the starts.")
    ] = None,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    gap: options.Gap = 1e-4,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Solve one strategy, and verify it."""
    model = options.load_model(source, changes)._also_reading(guess)

    from ocp.analysis.single.run import has_blocks, solve
    from ocp.results.solution import Solution

    flags = options.twins(context, solve)
    flags["mesh"] = options.mesh(mesh)
    output = Output(Solution, model, out, json, verbose=verbose)
    output.run(
        "Solving",
        lambda progress: solve(
            model,
            ipopt_options=options.ipopt_options(ipopt_option),
            checkpoint=output.checkpoint("solves") if has_blocks(model) else None,
            progress=progress,
            **flags,
        ),
        activity=terminal.rounds,
    )


@app.command()
def simulate(
    source: options.Source,
    controls_file: options.ControlsFile = None,
    changes: options.Set = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run the model with no control, or a given schedule."""
    model = options.load_model(source, changes)._also_reading(controls_file)

    from ocp.analysis.single.run import simulate
    from ocp.results.solution import Simulation

    Output(Simulation, model, out, json).run("Simulating", lambda _: simulate(model, controls_file))


@app.command()
def check(
    context: typer.Context,
    source: options.Source,
    controls: options.Controls = None,
    controls_file: options.ControlsFile = None,
    adjoints: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Adjoint equations and control formulas to audit, and sweep with."
        ),
    ] = None,
    max_excess: Annotated[
        float, typer.Option(help="The relative excess cost above which a schedule fails.")
    ] = 1e-3,
    convergence: Annotated[
        bool,
        typer.Option(
            "--convergence",
            help="Draw the error against intervals, RK4 steps and the stopping tolerance, in "
            "MODEL-check or --out.",
        ),
    ] = False,
    sweep_steps: options.SweepSteps = None,
    sweep_damping: options.SweepDamping = None,
    sweep_tolerance: options.SweepTolerance = 1e-6,
    sweep_start: options.SweepStart = None,
    sweep_iterations: options.SweepIterations = None,
    nlp_solver: options.NlpSolver = options.IpoptBuild.casadi,
    ipopt_option: options.IpoptOption = None,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    json: options.Json = False,
) -> None:
    """Cross-check the methods, or audit a schedule or a derivation."""
    model = options.load_model(source, changes)

    from ocp.analysis.checking.present import Check
    from ocp.analysis.checking.run import check

    if convergence:
        out = options.directory(out, False, json, model.name, "check")
    flags = options.twins(context, check)
    Output(Check, model, out, json).run(
        "Checking",
        lambda _: check(model, ipopt_options=options.ipopt_options(ipopt_option), **flags),
    )


@app.command()
def derive(
    source: options.Source,
    form: Annotated[
        options.Format, typer.Option("--format", help="Plain text, or a whole LaTeX document.")
    ] = options.Format.text,
    changes: options.Set = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write out the Hamiltonian, the adjoint equations and the optimal controls."""
    model = options.load_model(source, changes)

    from ocp.analysis.symbolic.present import Derivation, derive

    text = Derivation.to_latex if form is options.Format.latex else Derivation.to_text
    Output(Derivation, model, out, json, text=text).run("", lambda _: derive(model))


@app.command()
def r0(
    context: typer.Context,
    source: options.Source,
    control: Annotated[
        list[str] | None,
        typer.Option(
            "--control",
            "--controls",
            metavar="NAME=VALUE",
            help="Hold a control at a constant value. Repeatable. The others are off.",
        ),
    ] = None,
    time: Annotated[
        float | None,
        typer.Option("--time", help="Freeze the rates at this time, and leave out the pulses."),
    ] = None,
    period: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="The number or parameter after which rates repeat, if no formula shows it.",
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH[:log]",
            help="Once for a bifurcation diagram, twice for contours of R0. May name a control.",
        ),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="How many values of each range to take.")
    ] = None,
    solve: Annotated[
        bool,
        typer.Option(
            "--solve/--no-solve",
            help="Solve with all controls, for the sensitivity of the optimal objective. With "
            "--vary, --period, listed values or very many districts, only if asked.",
        ),
    ] = True,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find R0, its sensitivities and the equilibria; draw bifurcation diagrams and contours.

    With --vary, points are saved as they finish, and the same command resumes an interrupted run.
    """
    model = options.load_model(source, changes)

    from ocp.analysis.reproduction.present import Reproduction
    from ocp.analysis.reproduction.run import has_optimum, r0, with_objective

    long = bool(vary) or period is not None
    given = context.get_parameter_source("solve")
    large = model.system.too_large
    listed = any(each.values for each in model.controls.values())
    solve = solve and (
        not (long or large or listed) or (given is not None and given.name == "COMMANDLINE")
    )
    solving = "Solving (--no-solve skips this)", lambda result: with_objective(result, tol)
    flags = options.twins(context, r0)
    del flags["solve"]  # which follows, once R0 is shown
    output = Output(Reproduction, model, out, json, names_page=False)
    output.run(
        "Finding R0" if long or large else "",
        lambda progress: r0(
            model,
            controls=options.held_controls(control),
            checkpoint=output.checkpoint("solves") if vary else None,
            progress=progress,
            **flags,
        ),
        then=solving if solve and has_optimum(model) else None,
    )


@app.command()
def fit(
    source: options.Source,
    changes: options.Set = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the report, fitted.toml and draws.csv here."),
    ] = None,
    starts: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="First guesses to try; 1 is the file's alone. Default: 12 or more.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="The seed of the starts and the draws.")
    ] = 0,
    json: options.Json = False,
) -> None:
    """Estimate parameters and initial values from data."""
    model = options.load_model(source, changes)

    from ocp.analysis.fitting.present import Fit
    from ocp.analysis.fitting.run import fit

    Output(Fit, model, out, json).run(
        "Fitting", lambda progress: fit(model, starts=starts, seed=seed, progress=progress)
    )


@app.command()
def icer(
    context: typer.Context,
    table: Annotated[
        Path,
        typer.Argument(metavar="TABLE", help="A CSV or .xlsx table of strategy, cost, effect."),
    ],
    cost: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of costs.")] = None,
    effect: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of effects: more is better.")
    ] = None,
    burden: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Or a column in which less is better.")
    ] = None,
    wtp: options.Wtp = None,
    do_nothing: Annotated[
        bool, typer.Option("--do-nothing", help="Add a row with no cost and no effect.")
    ] = False,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help='The decimal mark: "." or ",".')
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The file's encoding, such as cp1250.")
    ] = None,
    out: options.Out = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show the rounds of ICER elimination.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Rank any table of strategy, cost and effect."""
    from ocp.analysis.icer.present import Ranking
    from ocp.analysis.icer.run import rank_table

    flags = options.twins(context, rank_table)
    Output(Ranking, None, out, json, verbose=verbose).run("", lambda _: rank_table(table, **flags))


@app.command()
def budget(
    context: typer.Context,
    source: options.Source,
    budgets: Annotated[
        list[float] | None,
        typer.Option("--budget", metavar="COST", help="A budget to solve for. Repeatable."),
    ] = None,
    points: Annotated[
        int,
        typer.Option(metavar="N", help="Without --budget: how many, across the strategies' costs."),
    ] = 10,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("budget")] = None,
    no_report: options.NoReport = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    gap: options.Gap = 1e-4,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Find the least burden that each budget can buy."""
    start_workers(jobs)
    model = options.load_model(source, changes)

    from ocp.analysis.budget.present import BudgetCurve
    from ocp.analysis.budget.run import budget

    out = options.directory(out, no_report, json, model.name, "budget")
    flags = options.twins(context, budget)
    Output(BudgetCurve, model, out, json, jobs=jobs).run(
        "Solving the budgets", lambda progress: budget(model, progress=progress, **flags)
    )


@app.command()
def uncertainty(
    context: typer.Context,
    source: options.Source,
    control: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="Hold a control at this value, and optimise nothing. Repeatable.",
        ),
    ] = None,
    controls_file: options.ControlsFile = None,
    samples: Annotated[int, typer.Option(metavar="N", help="How many samples to draw.")] = 200,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the draws.")] = 0,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("uncertainty")] = None,
    no_report: options.NoReport = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    wtp: options.Wtp = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Rank the strategies under parameter uncertainty: PSA, with CEAC, CEAF, EVPI and EVPPI.

    With --control or --controls-file, or for a model with nothing to optimise, give the intervals
    and PRCC of R0 and the outcomes under that one schedule.

    Samples are saved as they finish, and the same command resumes an interrupted run.
    """
    start_workers(1 if scheduler or control or controls_file else jobs)
    model = options.load_model(source, changes)._also_reading(controls_file)

    from ocp.analysis.uncertainty.present import Uncertainty
    from ocp.analysis.uncertainty.run import optimises, uncertainty
    from ocp.analysis.uncertainty.schedule_report import Sensitivity

    name = file_stems([model.name])[0].removesuffix("-uncertainty")
    out = options.directory(out, no_report, json, name, "uncertainty")
    held = options.held_controls(control) if control else None
    flags = options.twins(context, uncertainty)
    flags["controls"] = held
    solving = optimises(model, held, controls_file)
    output = Output(Uncertainty if solving else Sensitivity, model, out, json, jobs=jobs)
    output.run(
        f"{'Solving' if solving else 'Taking'} {samples} samples",
        lambda progress: uncertainty(
            model, checkpoint=output.checkpoint("samples"), progress=progress, **flags
        ),
    )


@app.command()
def scan(
    context: typer.Context,
    source: options.Source,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=LOW:HIGH[:log]",
            help="A parameter, initial value, horizon or run_in to vary. Give a second for a map.",
        ),
    ],
    points: Annotated[
        int | None,
        typer.Option(metavar="N", help="Values along each range. Default: 9, or 5 for a map."),
    ] = None,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("scan")] = None,
    no_report: options.NoReport = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    wtp: options.Wtp = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find the values at which the best strategy changes.

    Studies are saved as they finish, and the same command resumes an interrupted scan.
    """
    start_workers(1 if scheduler else jobs)
    model = options.load_model(source, changes)

    from ocp.analysis.scan.present import Scan
    from ocp.analysis.scan.run import scan

    out = options.directory(out, no_report, json, model.name, "scan")
    flags = options.twins(context, scan)
    output = Output(Scan, model, out, json, jobs=jobs)
    output.run(
        "Solving the studies",
        lambda progress: scan(
            model, checkpoint=output.checkpoint("solves"), progress=progress, **flags
        ),
    )


@app.command()
def robust(
    context: typer.Context,
    source: options.Source,
    controls: options.Controls = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Draws to optimise for.")] = 20,
    test_samples: Annotated[
        int, typer.Option(metavar="N", help="Fresh draws to test the schedule on. 0 for no test.")
    ] = 100,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the draws.")] = 0,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("robust")] = None,
    no_report: options.NoReport = False,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Find one schedule for all draws of the uncertain values.

    Solves are saved as they finish, and the same command resumes an interrupted run.
    """
    model = options.load_model(source, changes)

    from ocp.analysis.robust.present import Robust
    from ocp.analysis.robust.run import robust

    out = options.directory(out, no_report, json, model.name, "robust")
    flags = options.twins(context, robust)
    output = Output(Robust, model, out, json, jobs=jobs, verbose=verbose)
    output.run(
        f"Solving {samples} draws together, then testing",
        lambda progress: robust(
            model, checkpoint=output.checkpoint("solves"), progress=progress, **flags
        ),
    )


@app.command("list")
def list_files(json: options.Json = False) -> None:
    """List the bundled models and scenarios."""
    from ocp.model.loading import bundled

    files = bundled()
    kinds = {
        f"{wanted}s": [(name, title) for name, kind, title in files if kind == wanted]
        for wanted in ("model", "scenario")
    }
    if json:
        terminal.print_json(
            {
                kind: [{"name": name, "title": title} for name, title in rows]
                for kind, rows in kinds.items()
            }
        )
        return
    for kind, rows in kinds.items():
        # Plain lines, one a file: they can be searched, and spare loading the table library.
        width = max((len(name) for name, _ in rows), default=0)
        lines = (f"  {name:{width}}  {title}" for name, title in rows)
        print(f"{kind.capitalize()}:", *lines, "", sep="\n")
    print("Run one with `ocp run NAME`, or start from one with `ocp new MINE --from NAME`.")


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The file to write: NAME.toml.")],
    source: Annotated[
        str | None,
        typer.Option("--from", metavar="MODEL", help="Start from this model or scenario."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Write a commented model file to start from."""
    from ocp.model.template import new_file_text
    from ocp.report.render.directory import create_file

    if not Path(name).name.removesuffix(".toml").strip(". "):
        raise InputError(f'"{name}" is no name for a file. Try `ocp new my-model`.')
    path = Path(name if name.lower().endswith(".toml") else f"{name}.toml")
    create_file(path, new_file_text(path.stem, source))
    if json:
        terminal.print_json({"path": str(path)})
    else:
        print(printable(f"Wrote {path}. Edit it, then: ocp run {_argument(str(path))}"))


def _argument(text: str) -> str:
    """`text` as it is typed in a shell. cmd.exe knows only double quotes."""
    if os.name == "nt":
        return text if re.fullmatch(r"[\w.:\\/+-]+", text) else f'"{text}"'
    if re.fullmatch(r"[\w./+-]+", text):
        return text
    return shlex.quote(text) if re.search(r'[$`"\\!]', text) else f'"{text}"'
