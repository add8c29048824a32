"""The options that commands share, and how their text is read."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ocp.errors import InputError
from ocp.report.text import file_stems

if TYPE_CHECKING:
    from ocp.model.model import Model

DEFAULT_TOL = 1e-8


def _checked_tol(tol: float) -> float:
    if tol == DEFAULT_TOL:  # so that a mistake in the model is reported before CasADi loads
        return tol
    from ocp.verify.tolerances import LOOSEST, TIGHTEST

    if not TIGHTEST <= tol <= LOOSEST:
        raise InputError(
            f"--tol {tol:g}: the tolerance must lie between {TIGHTEST:g} and {LOOSEST:g}."
        )
    return tol


def _checked_time_limit(seconds: float | None) -> float | None:
    if seconds is not None and not seconds > 0:
        raise InputError(f"--time-limit {seconds:g}: give a number of seconds above 0.")
    return seconds


Source = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model or scenario: a path, or a bundled name.")
]
Set = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Change a parameter, an initial value, the horizon or run_in. Repeatable.",
    ),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write files here.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write no files.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Tol = Annotated[
    float,
    typer.Option("--tol", callback=_checked_tol, help="Relative tolerance on the objective."),
]
Starts = Annotated[
    int | None,
    typer.Option(
        "--starts",
        min=1,
        metavar="N",
        help="Starting schedules for each solve; 1 is a local solve. Default: as many as needed.",
    ),
]
Seed = Annotated[
    int, typer.Option("--seed", min=0, metavar="N", help="The seed of the random starts.")
]
TimeLimit = Annotated[
    float | None,
    typer.Option(
        "--time-limit",
        callback=_checked_time_limit,
        metavar="SECONDS",
        help="End each solve after about this long, with its best answer so far.",
    ),
]
Gap = Annotated[
    float,
    typer.Option(
        "--gap",
        metavar="SHARE",
        help="Among listed values, stop once no plan can be better by more than this share.",
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", min=1, metavar="N", help="Processes to use. Default: the usable cores."),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Solve on this Dask cluster.")
]
Verbose = Annotated[
    bool,
    typer.Option("--verbose", help="Show the details, the evidence and each round of the solver."),
]
Controls = Annotated[
    str | None,
    typer.Option(
        "--controls",
        metavar="u1,u3",
        help="The controls to use, a strategy's name, or none. Default: all.",
    ),
]
ControlsFile = Annotated[
    Path | None,
    typer.Option(
        "--controls-file", metavar="FILE", help="A table of times and the controls' values."
    ),
]
Wtp = Annotated[
    float | None,
    typer.Option(
        "--wtp",
        "--willingness-to-pay",
        "--threshold",
        help="The most you would pay for a unit of effect: gives net benefit and a recommendation.",
    ),
]
Cost = Annotated[
    str | None, typer.Option("--cost", metavar="OUTCOME", help="Rank on this cost. Default: cost.")
]
Burden = Annotated[
    str | None,
    typer.Option(
        "--burden",
        metavar="OUTCOME",
        help="The effect is how much of this outcome is averted. Default: burden.",
    ),
]
Gain = Annotated[
    str | None,
    typer.Option("--gain", metavar="OUTCOME", help="Or how much of this outcome is gained."),
]
SweepSteps = Annotated[
    int | None,
    typer.Option(
        "--sweep-steps",
        "--steps",
        metavar="N",
        help="The textbook sweep's RK4 steps. Default: 1000, or as many as make it stable.",
    ),
]
SweepDamping = Annotated[
    float | None,
    typer.Option(
        "--sweep-damping",
        "--damping",
        help="The share of the old controls that its update keeps. Default: 0.5.",
    ),
]
SweepTolerance = Annotated[
    float,
    typer.Option("--sweep-tolerance", "--sweep-tol", help="The relative change at which it stops."),
]
SweepStart = Annotated[
    float | None,
    typer.Option("--sweep-start", metavar="U", help="Its controls' first value. Default: off."),
]
SweepIterations = Annotated[
    int | None,
    typer.Option(
        "--sweep-iterations", metavar="N", help="The most iterations it may take. Default: 500."
    ),
]


def _refuse_effect(outcome: str | None) -> None:
    if outcome is not None:
        raise InputError(
            f"--effect {outcome} does not say which way is better. Write --gain {outcome} if "
            f"more is better, or --burden {outcome} if less is."
        )


# `ocp icer` has this flag, so users will try it on a model too.
Effect = Annotated[str | None, typer.Option("--effect", hidden=True, callback=_refuse_effect)]


class IpoptBuild(StrEnum):
    casadi = "casadi"
    cyipopt = "cyipopt"


class Method(StrEnum):
    collocation = "collocation"
    sweep = "sweep"
    pyomo = "pyomo"


class Format(StrEnum):
    text = "text"
    latex = "latex"


NlpSolver = Annotated[IpoptBuild, typer.Option("--nlp-solver", help="Which build of IPOPT to use.")]
IpoptOption = Annotated[
    list[str] | None,
    typer.Option("--ipopt-option", metavar="NAME=VALUE", help="An option for IPOPT. Repeatable."),
]


def out_by_default(suffix: str) -> Any:
    """--out, for a command that writes to MODEL-`suffix` without it."""
    return typer.Option(
        metavar="DIR", help=f"Write here. Default: MODEL-{suffix}, but not with --json."
    )


def assignments(option: str, texts: list[str] | None) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeatable option. The last value of a name counts."""
    pairs = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise InputError(f'{option} "{text}": write NAME=VALUE, with no spaces around the =.')
        pairs[name] = value
    return pairs


def ipopt_options(texts: list[str] | None) -> dict[str, int | float | str]:
    """The --ipopt-option pairs, each value as the number that it looks like, or else as text."""

    def typed(text: str) -> int | float | str:
        for kind in (int, float):
            with suppress(ValueError):
                return kind(text)
        return text

    return {name: typed(text) for name, text in assignments("--ipopt-option", texts).items()}


def mesh(text: str | None) -> int | list[float] | None:
    """The number of intervals, or the times, that --mesh gives."""
    if text is None:
        return None
    try:
        return [float(each) for each in text.split(",")] if "," in text else int(text)
    except ValueError:
        raise InputError(
            f'--mesh "{text}": give a whole number of intervals, or times such as 0,10,50.'
        ) from None


def load_model(source: str, changes: list[str] | None = None) -> Model:
    """The model with its --set changes made."""
    from ocp.model.loading import load

    values = assignments("--set", changes)
    model = load(source)
    return model.with_values(**values) if values else model


def held_controls(texts: list[str] | None) -> dict[str, float]:
    """The level of each control that --control names."""
    held = {}
    for text in texts or ():
        # Commas separate controls only if each part names one: 0,5 is not two values.
        parts = text.split(",") if all("=" in part for part in text.split(",")) else [text]
        for name, value in assignments("--control", parts).items():
            try:
                held[name] = float(value)
            except ValueError:
                raise InputError(
                    f'--control "{text}": the value must be a number, as in {name}=0.5.'
                ) from None
    return held


def directory(out: Path | None, no_report: bool, json: bool, name: str, suffix: str) -> Path | None:
    """Where a command that has `out_by_default` writes, for the model of this `name`."""
    if out is not None and no_report:
        raise InputError("--out asks for files and --no-report for none. Leave one of them out.")
    if out is not None or no_report or json:
        return out
    return Path(f"{file_stems([name])[0]}-{suffix}")


def twins(context: typer.Context, function: Callable[..., object]) -> dict[str, Any]:
    """The values of the command's flags that `function` has arguments of the same name for."""
    names = inspect.signature(function).parameters
    given = {n: each for n, each in context.params.items() if n in names and each not in (None, ())}
    return {name: list(each) if isinstance(each, tuple) else each for name, each in given.items()}
