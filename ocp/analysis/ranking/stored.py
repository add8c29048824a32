"""Results as JSON documents, and results.json back into a Study."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from ocp.analysis.ranking.net_benefit import NetBenefitOptimum
from ocp.analysis.ranking.result import NO_CONTROL, Basis, LongerHorizon, StrategyResult, Study
from ocp.analysis.ranking.sweeps import SweepResult, TextbookResult
from ocp.common.arguments import as_path
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.problem.answer import Arc, ConstraintReport, Curves, Evidence, LocalOptimum, Round, Search
from ocp.report.subjects import FORMAT_VERSION, as_saved, stored_model
from ocp.report.text import json_ready
from ocp.results.solution import Simulation, Solution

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


def simulation_fields(simulation: Simulation) -> dict[str, Any]:
    """What `ocp simulate --json` prints."""
    return {
        "objective": simulation.objective,
        "horizon": simulation.horizon,
        "outcomes": simulation.outcomes,
        "constraints": simulation.constraints,
        "decisions": simulation.decisions,
        "pulses": simulation.pulses,
    }


def solution_fields(solution: Solution) -> dict[str, Any]:
    """What `ocp solve --json` prints."""
    return {
        "status": solution.status,
        "message": solution.message,
        "method": solution.method,
        "controls": solution.controls,
        "efforts": solution.efforts,
        **simulation_fields(solution),
        "error_estimate": solution.error_estimate,
        "outcome_errors": solution.outcome_errors,
        "switches": solution.switches,
        "arcs": solution.arcs,
        "continuous_objective": solution.continuous_objective,
        "evidence": solution.evidence,
        "seconds": solution.seconds,
        "achieved_tol": solution.achieved_tol,
        "search": {
            "starts": solution.search.starts,
            "local_optima": [
                {"objective": each.objective, "refined": each.refined}
                for each in solution.search.local_optima
            ],
        },
        "history": solution.history,
        "warnings": solution.warnings,
    }


def study_fields(study: Study) -> dict[str, Any]:
    """What `ocp run --json` prints."""
    return {
        "title": study.model.title,
        "verified": study.verified,
        "basis": study.basis,
        "frontier": study.frontier,
        "recommended": study.recommended,
        "net_benefit_optimum": _optimum_fields(study.net_benefit_optimum),
        "best": study.best,
        "longer_horizon": longer_horizon_fields(study.longer_horizon),
        "notes": study.notes,
        "uncontrolled": study.uncontrolled and simulation_fields(study.uncontrolled),
        "strategies": [_strategy_fields(each) for each in study.strategies],
        "tol": study.tol,
        "seconds": study.seconds,
    }


def longer_horizon_fields(longer: LongerHorizon | None) -> dict[str, Any] | None:
    if longer is None:
        return None
    own = {name: getattr(longer, name) for name in ("horizon", "changes", "reason")}
    return own | {n: getattr(longer.study, n, None) for n in ("frontier", "recommended", "best")}


def _optimum_fields(optimum: NetBenefitOptimum | None) -> dict[str, Any] | None:
    if optimum is None:
        return None
    own = {n: getattr(optimum, n) for n in ("status", "cost", "effect", "net_benefit", "advantage")}
    return own | {"message": optimum.solution.message, "arcs": optimum.solution.arcs}


def _strategy_fields(strategy: StrategyResult) -> dict[str, Any]:
    placed = ("averted", "acer", "dominance", "icer", "against", "net_benefit", "sweep")
    return {
        "name": strategy.name,
        **solution_fields(strategy.solution),
        **{name: getattr(strategy, name) for name in (*placed, "icer_error", "acer_error")},
    }


def results_text(study: Study) -> str:
    """results.json: the study's fields, and all else that it takes to rebuild the study."""
    document = json_ready(
        {"format_version": FORMAT_VERSION, "versions": study.versions, **study_fields(study)}
    )
    document["model_name"] = study.model.name
    document["model"] = as_saved(study.model.to_dict(), "run")
    for entry, solution in zip(document["strategies"], study.solutions.values(), strict=True):
        entry["mesh"] = json_ready(solution.mesh)
        entry["trajectory"] = _trajectory_fields(solution.trajectory)
        optima = zip(entry["search"]["local_optima"], solution.search.local_optima, strict=True)
        for fields, optimum in optima:
            fields["trajectory"] = _trajectory_fields(optimum.trajectory)
    if study.uncontrolled and study.solutions[NO_CONTROL].status != "optimal":
        document["uncontrolled"]["trajectory"] = _trajectory_fields(study.uncontrolled.trajectory)
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def _trajectory_fields(trajectory: Curves | None) -> dict[str, Any] | None:
    if trajectory is None:
        return None
    return {name: path and _path_fields(path) for name, path in vars(trajectory).items()}


def _path_fields(path: Piecewise) -> Any:
    # json_ready is slow, and is needed only to replace the NaN of a failed attempt.
    finite = math.isfinite(path.coefficients.sum() + path.breaks.sum())
    return path.to_dict() if finite else json_ready(path.to_dict())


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
        name: _record(SweepResult, sweep, textbook=_record(TextbookResult, sweep["textbook"]))
        for name, entry in entries.items()
        if (sweep := entry["sweep"])
    }
    return Study(
        model=model,
        solutions=FrozenMap(solutions),
        sweeps=FrozenMap(sweeps),
        uncontrolled=uncontrolled,
        basis=document["basis"] and _record(Basis, document["basis"]),
        tol=document["tol"],
        seconds=document["seconds"],
        versions=FrozenMap(document["versions"]),
    )


def _solution(model: Model, entry: dict[str, Any]) -> Solution:
    return _record(
        Solution,
        entry,
        **_simulation(model, entry),
        outcome_errors=_numbers(entry["outcome_errors"]),
        arcs={n: tuple(_record(Arc, arc) for arc in arcs) for n, arcs in entry["arcs"].items()},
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
