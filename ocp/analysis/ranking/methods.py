"""A paragraph for a paper's methods section, made from the record of what a study ran."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PureWindowsPath

from ocp.analysis.ranking.findings import has_freedom
from ocp.analysis.ranking.result import StudyData
from ocp.problem.answer import Round, usable
from ocp.report.text import listed, number
from ocp.results.solution import Solution


def methods(study: StudyData) -> str:
    """The scheme, the solvers, the checks and the sweep. It leaves out what was not recorded."""
    if study.saved_methods:
        return study.saved_methods
    solved = [s.solution for s in study.strategies if has_freedom(s) and usable(s.solution)]
    sentences = [*_solving(study, solved), *_checks(study, solved)] if solved else []
    return " ".join([*sentences, *_sweep(study)])


def _solving(study: StudyData, solved: list[Solution]) -> Iterator[str]:
    versions, settings = study.versions, study.settings
    degrees = _span(degree for each in solved for degree in each.mesh[1])
    yield (
        f"The optimal control problems were solved with {_named('ocp', versions)} by direct "
        f"collocation at Radau IIA points, on adaptive meshes of "
        f"{_span(len(each.mesh[1]) for each in solved)} intervals with polynomials of degree "
        f"{degrees}."
    )
    finals = [each for each in map(_final_round, solved) if each]
    by_ipopt = [each for each in finals if each.solver.startswith("IPOPT")]
    by_ddp = sum(each.solver.startswith("DDP") for each in finals)
    tolerances = _span(each.tolerance for each in by_ipopt if each.tolerance > 0)
    # A value may be a path, whose folders a result must not disclose.
    options = [
        f"{k} = {PureWindowsPath(str(v)).name}" for k, v in (settings.ipopt_options or {}).items()
    ]
    ipopt = (
        f"{_named('IPOPT', versions)}{' through cyipopt' * (settings.nlp_solver == 'cyipopt')}"
        f"{f' to a tolerance of {tolerances}' * bool(tolerances)}"
        f"{f' (options: {listed(options)})' * bool(options)}"
    )
    ddp = "differential dynamic programming"
    solvers = [f"by {ipopt}{_share(len(by_ipopt), len(finals))}"] * bool(by_ipopt)
    solvers += [f"by {ddp}{_share(by_ddp, len(finals))}"] * bool(by_ddp)
    if solvers:
        yield (
            f"The final nonlinear programs were solved {' and '.join(solvers)}, with exact "
            f"derivatives from {_named('CasADi', versions)}."
        )
    if not by_ddp and any(r.solver.startswith("DDP") for each in solved for r in each.history):
        yield f"Earlier meshes were solved by {ddp}, which also gave IPOPT its start."
    if starts := _span(each.search.starts for each in solved if each.search.starts):
        local = "Each was a local solve from one start."
        yield local if starts == "1" else f"The search for each optimum made {starts} starts."


def _final_round(solution: Solution) -> Round | None:
    """The last of the rounds that gave its objective."""
    kept = [each for each in reversed(solution.history) if not each.note]
    return min(kept, key=lambda each: abs(each.objective - solution.objective), default=None)


def _checks(study: StudyData, solved: list[Solution]) -> Iterator[str]:
    evidence = [each.evidence for each in solved if each.evidence]
    curved = sum(not math.isnan(each.second_order) for each in evidence)
    conditions = ["Pontryagin's conditions", *["the constraints"] * bool(study.model.constraints)]
    conditions += [f"the second-order condition{_share(curved, len(solved))}"] * bool(curved)
    yield (
        "Each solution's controls were simulated again by an independent integrator (LSODA), and "
        f"checked against {listed(conditions)}."
    )
    if optimal := [each.error_estimate for each in solved if each.status == "optimal"]:
        yield (
            f"The checks passed at a relative tolerance of {number(study.tol)} for "
            f"{_count(len(optimal), len(solved))}, whose largest estimated relative error in the "
            f"objective was {number(max(optimal), 1)}."
        )
    if looser := [each.achieved_tol or 0.0 for each in solved if each.status != "optimal"]:
        yield f"For {_count(len(looser), len(solved))} they passed only at {_span(looser)}."
    if left := sum(has_freedom(s) and not usable(s.solution) for s in study.strategies):
        yield f"For {left} more, no verified solution was found."


def _sweep(study: StudyData) -> Iterator[str]:
    compared, settings = study.sweep_ranking, study.settings.sweep
    if compared is None:
        return
    run = [r for name, r in compared.results.items() if r.steps and has_freedom(study[name])]
    if not run:
        return
    start = "no control" if settings.start is None else f"controls of {number(settings.start)}"
    printed = f" with the formulas of {settings.printed.file}" * bool(settings.printed.file)
    yield (
        f"For comparison, the forward-backward sweep was run{printed} from {start}, with "
        f"{_span(each.steps for each in run)} steps of the classical fourth-order Runge-Kutta "
        f"method and a weight of {_span(each.damping for each in run)} on the old controls in each "
        "update, until no control, state or costate changed by more than a relative "
        f"{number(settings.tolerance)}."
    )
    converged = [each.iterations for each in run if each.status == "converged"]
    yield (
        f"It converged for {_count(len(converged), len(run))}"
        f"{f', in {_span(converged)} iterations' * bool(converged)}."
    )


def _named(program: str, versions: Mapping[str, str]) -> str:
    return f"{program} {versions.get(program.lower(), '')}".rstrip()


def _span(values: Iterable[float]) -> str:
    """Such as "3 to 9", or one number if they are all alike."""
    ordered = sorted(values)
    return " to ".join(
        dict.fromkeys(number(each, 2 + 3 * (each > 1)) for each in ordered[:1] + ordered[-1:])
    )


def _count(count: int, total: int) -> str:
    if total == 1:
        return "the one optimised strategy" if count else "no strategy"
    whole = "both" if total == 2 else f"all {total}"
    return f"{whole if count == total else f'{count} of the {total}'} optimised strategies"


def _share(count: int, total: int) -> str:
    return f" (for {count} of {total})" * (count < total)
