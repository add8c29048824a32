"""A paragraph for a paper's methods section, made from the record of what a study ran."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PureWindowsPath

from ocp.analysis.ranking.findings import has_freedom
from ocp.analysis.ranking.result import StudyData
from ocp.problem.answer import Round, usable
from ocp.report.text import listed, number
from ocp.results.solution import Solution, selection_of
from ocp.system.whole import chosen_whole


def methods(study: StudyData) -> str:
    """The scheme, the solvers, the checks and the sweep. It leaves out what was not recorded."""
    if study.saved_methods:
        return study.saved_methods
    solved = [s.solution for s in study.strategies if has_freedom(s) and usable(s.solution)]
    sentences = [f"The strategies were solved with {_named('ocp', study.versions)}."]
    if collocated := list(filter(_is_collocated, solved)):
        sentences += _collocation(study, collocated)
    sentences += [*_without_collocation(solved), *_checks(study, solved)] if solved else []
    return " ".join([*sentences, *_sweep(study)])


def _is_whole(solution: Solution) -> bool:
    return bool(chosen_whole(solution.model.system, selection_of(solution)))


def _is_collocated(solution: Solution) -> bool:
    """Whether one transcription gave it. The first release recorded no history."""
    if not solution.history:
        return not _is_whole(solution)
    return any(each.solver.startswith(("IPOPT", "DDP")) for each in solution.history)


def _without_collocation(solved: list[Solution]) -> Iterator[str]:
    def share(count: int) -> str:
        return _share(count, len(solved))

    if split := [each for each in solved if each.history and not _is_collocated(each)]:
        steps = dict.fromkeys(row.solver for each in split for row in each.history)
        yield f"The problems were solved block by block{share(len(split))}, by {listed([*steps])}."
    if whole := sum(map(_is_whole, solved)):
        yield f"Controls were chosen from lists of values{share(whole)}."
    if gaps := [each.bound.gap for each in solved if each.bound]:
        yield (
            f"A bound proves that no plan is better by more than a relative "
            f"{number(max(gaps), 2)}{share(len(gaps))}."
        )
    if unproved := sum(_is_whole(each) and not each.bound for each in solved):
        yield f"The plan is the best that a search found, with no bound{share(unproved)}."


def _collocation(study: StudyData, solved: list[Solution]) -> Iterator[str]:
    versions, settings = study.versions, study.settings
    yield (
        "The optimal control problems were transcribed by direct collocation at Radau IIA points, "
        f"on adaptive meshes of {_span(len(each.mesh[1]) for each in solved)} intervals with "
        f"polynomials of degree {_span(degree for each in solved for degree in each.mesh[1])}."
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
    smooth = sum(not _is_whole(each) for each in solved)
    conditions = [f"Pontryagin's conditions{_share(smooth, len(solved))}"] * bool(smooth)
    conditions += ["the constraints"] * bool(study.model.constraints)
    conditions += [f"the second-order condition{_share(curved, len(solved))}"] * bool(curved)
    checked = f", and checked against {listed(conditions)}" * bool(conditions)
    yield (
        "Each solution's controls were simulated again by an independent integrator "
        f"(LSODA){checked}."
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
    total = sum(map(has_freedom, study.strategies))
    iterations = f", in {_span(converged)} iterations" * bool(converged)
    yield f"It converged for {_count(len(converged), total)}{iterations}."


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
