"""A results.json, read back into a Study."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import NO_CONTROL, Basis
from ocp.analysis.ranking.sweeps import SweepResult, TextbookResult
from ocp.analysis.ranking.variants import variant_models
from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import (
    Arc,
    Bound,
    ConstraintReport,
    Curves,
    Evidence,
    LocalOptimum,
    Round,
    Search,
)
from ocp.report.subjects import FORMAT_VERSION, stored_model
from ocp.results.solution import Simulation, Solution
from ocp.solvers.settings import Settings
from ocp.solvers.sweeps.settings import Printed, SweepSettings

Record = TypeVar("Record")
# The JSON files that commands save, with a study's first.
SAVED = (
    *("results.json", "scan.json", "uncertainty.json", "budget.json", "robust.json", "fit.json"),
    *("r0.json", "check.json", "solution.json", "simulation.json"),
)
# For each command, a field of its JSON that none of those after it has.
_TELLING_FIELDS = {
    "scan": "ranges",
    "uncertainty": "acceptability",
    "budget": "budgets",
    "robust": "out_of_sample",
    "run": "uncontrolled",
    "fit": "log_likelihood",
    "check": "faults",
    "r0": "disease_free",
    "derive": "hamiltonian",
    "icer": "frontier",
    "solve": "status",
    "simulate": "outcomes",
}


def load_results(path: str | os.PathLike[str]) -> Study:
    """The Study in a results.json, or in the directory that holds one.

    No strategy is solved again. Its `net_benefit_optimum` is, on first use.
    """
    given = as_path("The results", path)
    file = given
    if given.is_dir():
        saved = (given / name for name in SAVED if (given / name).is_file())
        file = next(saved, given / SAVED[0])
    try:
        document = json.loads(file.read_bytes())
        _refuse_other_results(file, document)
        version = document["format_version"]
        if version != FORMAT_VERSION:
            raise InputError(
                f"{file} has format version {version}, and this ocp reads version "
                f"{FORMAT_VERSION}. Upgrade ocp."
            )
        return _study(document)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged, or is not the results.json of `ocp run` "
            f"({type(error).__name__}: {error}). Run the study again."
        ) from None


def _refuse_other_results(file: Path, document: Mapping[str, Any]) -> None:
    command = next((name for name, field in _TELLING_FIELDS.items() if field in document), None)
    if command is None or (command == "run" and "format_version" in document):
        return
    if command == "run":
        raise InputError(
            f"{file} is what `ocp run --json` prints, which has no trajectories. Read it with "
            "json.load, or add --out DIR to that command and load DIR/results.json."
        )
    raise InputError(
        f"{file} holds the results of `ocp {command}`, and load_results reads only those of "
        f"`ocp run`. Read it with json.load, or get the result itself from ocp.{command}(...)."
    )


def _study(document: dict[str, Any]) -> Study:
    model = stored_model(document)
    entries = {entry["name"]: entry for entry in document["strategies"]}
    solutions = {name: _solution(model, entry) for name, entry in entries.items()}
    uncontrolled: Simulation | None = solutions[NO_CONTROL]
    if solutions[NO_CONTROL].status != "optimal":
        simulation = document["uncontrolled"]
        uncontrolled = simulation and _record(
            Simulation, simulation, **_simulation(model, simulation)
        )
    sweeps = {
        name: _record(SweepResult, sweep, textbook=_textbook(sweep["textbook"]))
        for name, entry in entries.items()
        if (sweep := entry["sweep"])
    }
    models = variant_models(model)
    variants = {e["name"]: _solution(models[e["name"]], e) for e in document.get("variants", ())}
    return Study(
        model=model,
        solutions=FrozenMap(solutions),
        sweeps=FrozenMap(sweeps),
        variants=FrozenMap(variants),
        uncontrolled=uncontrolled,
        basis=document["basis"] and _record(Basis, document["basis"]),
        tol=document["tol"],
        seconds=document["seconds"],
        versions=FrozenMap(document["versions"]),
        # The first release wrote neither of these.
        settings=Settings(sweep=_sweep_settings(document.get("sweep_ranking"))),
        saved_methods=str(document.get("methods", "")),
    )


def _textbook(entry: dict[str, Any]) -> TextbookResult:
    return _record(TextbookResult, entry, outcomes=_numbers(entry.get("outcomes", {})))


def _sweep_settings(ranking: dict[str, Any] | None) -> SweepSettings:
    """Of an adjoints file, only the name is kept."""
    entry = ranking["settings"] if ranking else {}
    return _record(SweepSettings, entry, printed=Printed(entry.get("adjoints") or ""))


def _solution(model: Model, entry: dict[str, Any]) -> Solution:
    return _record(
        Solution,
        entry,
        **_simulation(model, entry),
        outcome_errors=_numbers(entry["outcome_errors"]),
        arcs={n: tuple(_record(Arc, arc) for arc in arcs) for n, arcs in entry["arcs"].items()},
        bound=entry.get("bound") and _record(Bound, entry["bound"]),
        evidence=entry["evidence"] and _record(Evidence, entry["evidence"]),
        # The first release wrote neither of these.
        search=_search(entry["search"]) if "search" in entry else Search(),
        history=tuple(_record(Round, each) for each in entry.get("history", ())),
    )


def _search(entry: dict[str, Any]) -> Search:
    optima = (
        _record(LocalOptimum, each, trajectory=_trajectory(each["trajectory"]))
        for each in entry["local_optima"]
    )
    return _record(Search, entry, local_optima=tuple(optima))


def _simulation(model: Model, entry: dict[str, Any]) -> dict[str, Any]:
    return {
        "model": model,
        "outcomes": _numbers(entry["outcomes"]),
        "constraints": {n: _record(ConstraintReport, c) for n, c in entry["constraints"].items()},
        "trajectory": _trajectory(entry["trajectory"]),
    }


def _trajectory(paths: dict[str, Any] | None) -> Curves | None:
    if paths is None:
        return None
    return _record(Curves, {n: path and Piecewise.from_dict(path) for n, path in paths.items()})


def _numbers(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: math.nan if value is None else value for name, value in values.items()}


def _record(kind: type[Record], entry: Mapping[str, Any], **given: Any) -> Record:
    """A dataclass from its JSON. A null float is NaN again, and unknown keys are passed over."""
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name in entry and field.name not in given:
            value = entry[field.name]
            given[field.name] = (
                math.nan if value is None and field.type == "float" else _fixed(value)
            )
    return kind(**given)


def _fixed(value: Any) -> Any:
    return tuple(map(_fixed, value)) if isinstance(value, list) else value
