"""Each result's tables with every digit, as arrays and as DataFrames."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ocp.analysis.budget.findings import budgets_data
from ocp.analysis.budget.result import BudgetCurve, Shortfall
from ocp.analysis.checking.findings import method_answers
from ocp.analysis.checking.run import Check, Difference
from ocp.analysis.checking.violations import Span
from ocp.analysis.fitting import findings
from ocp.analysis.fitting.result import Estimate, Fit
from ocp.analysis.icer.present import ranking_data
from ocp.analysis.icer.ranking import Ranking
from ocp.analysis.ranking.result import Study
from ocp.analysis.ranking.tables import strategies_data
from ocp.analysis.reproduction import summaries
from ocp.analysis.reproduction.run import Reproduction
from ocp.analysis.robust import findings as robust_findings
from ocp.analysis.robust.result import Robust
from ocp.analysis.scan import findings as scan_data
from ocp.analysis.scan.result import Scan
from ocp.analysis.uncertainty import present
from ocp.analysis.uncertainty.result import Uncertainty
from ocp.analysis.uncertainty.statistics import Interval
from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError, OcpError
from ocp.model.model import Model
from ocp.problem.answer import Arc, ConstraintReport, Evidence, LocalOptimum, Round
from ocp.report.text import Data
from ocp.results.sampling import trajectory_table
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from pandas import DataFrame

Tabulated: TypeAlias = (
    Simulation | Study | Ranking | BudgetCurve | Uncertainty | Check | Reproduction | Fit | Scan
)
Tables: TypeAlias = dict[str, Callable[[], Data]]
Columns: TypeAlias = dict[str, NDArray[Any]]
# A row's keys, such as the strategy's name, and the dataclass that has its other columns.
Keyed: TypeAlias = Iterable[tuple[Sequence[object], object]]


def arrays(result: Tabulated, table: str | None, times: ArrayLike | None = None) -> Columns:
    """The columns of `table`, or of the result's first. `times` are those of a trajectory."""
    if isinstance(result, Simulation) and table in (None, "trajectory"):
        return trajectory_table(result, times, definitions=True)
    if times is not None:
        raise InputError("Only the trajectory takes times. Leave them out.")
    tables = _tables(result)
    name = next(iter(tables)) if table is None else table
    if not isinstance(name, str) or name not in tables:
        known = ["trajectory", *tables] if isinstance(result, Simulation) else list(tables)
        raise InputError(f"There is no table {quoted(name)}.{suggestion(str(name), known)}")
    header, rows = tables[name]()
    columns: Columns = {}
    for index, title in enumerate(header):
        while title in columns:  # a user's name may repeat one of ours
            title += "_"
        columns[title] = _array([row[index] for row in rows])
    return columns


def frame(columns: Columns) -> DataFrame:
    try:
        import pandas
    except ImportError:
        raise OcpError(
            "to_frame needs pandas. Install it with `pip install pandas`, or use to_arrays."
        ) from None
    return pandas.DataFrame(columns)


def _array(cells: Sequence[object]) -> NDArray[Any]:
    """Numbers with NaN for a gap, or else objects with None for one."""
    if cells and all(isinstance(each, Integral) for each in cells):
        return np.array(cells)
    numeric = all(each is None or isinstance(each, Real) for each in cells)
    return np.array(cells, dtype=float if numeric else object)


def _tables(result: Tabulated) -> Tables:
    match result:
        case Robust():
            own = _of_simulations({(): result}, ()) | _of_solutions({(): result}, ())
            draws = partial(robust_findings.draws_data, result)
            return own | {"draws": draws, "test": partial(robust_findings.trials_data, result)}
        case Scan():
            changes = partial(scan_data.changes_data, result)
            return {
                "points": partial(scan_data.points_data, result),
                "changes": partial(changes, result.changes),
                "frontier_changes": partial(changes, result.frontier_changes),
            }
        case Solution():
            return _of_simulations({(): result}, ()) | _of_solutions({(): result}, ())
        case Simulation():
            return _of_simulations({(): result}, ())
        case Study():
            named = {(name,): each for name, each in result.solutions.items()}
            return {
                "strategies": partial(strategies_data, result),
                **_of_simulations(named, ("strategy",)),
                **_of_solutions(named, ("strategy",)),
                "parameters": partial(_parameters, result.model),
            }
        case Ranking():
            return {"strategies": partial(ranking_data, result)}
        case BudgetCurve():
            bought = {(each.budget,): each.solution for each in result.budgets}
            return {
                "budgets": partial(budgets_data, result),
                "strategies": partial(
                    _records, (), Shortfall, (((), s) for s in result.strategies)
                ),
                **_of_solutions(bought, ("budget",)),
            }
        case Uncertainty():
            files = {name: partial(make, result) for name, make in present.TABLES.items()}
            return {"samples": files["samples"], "intervals": partial(_intervals, result), **files}
        case Check():
            return _of_check(result)
        case Reproduction():
            return {
                "sensitivity": partial(summaries.sensitivity_data, result),
                "equilibria": partial(summaries.equilibria_data, result),
                **{n: partial(summaries.TABLES[n], result) for n in summaries.table_names(result)},
            }
        case Fit():
            return _of_fit(result)


def _records(keys: Sequence[str], kind: Any, rows: Keyed) -> Data:
    """A column for each of `keys`, then for each plain field of the dataclass `kind`."""
    plain = ("float", "int", "bool", "str", "Literal")
    names = [each.name for each in dataclasses.fields(kind) if str(each.type).startswith(plain)]
    return Data([*keys, *names], [[*key, *(getattr(row, n) for n in names)] for key, row in rows])


def _of_simulations(results: Mapping[Any, Simulation], keys: Sequence[str]) -> Tables:
    outcomes = [[*k, *pair] for k, each in results.items() for pair in each.outcomes.items()]
    reports = (((*k, n), c) for k, each in results.items() for n, c in each.constraints.items())
    return {
        "outcomes": partial(Data, [*keys, "outcome", "value"], outcomes),
        "constraints": partial(_records, (*keys, "constraint"), ConstraintReport, reports),
    }


def _of_solutions(solutions: Mapping[Any, Solution], keys: Sequence[str]) -> Tables:
    def table(kind: Any, of: Callable[[Solution], Iterable[object]]) -> Callable[[], Data]:
        rows = ((key, row) for key, each in solutions.items() for row in of(each) if row)
        return partial(_records, keys, kind, rows)

    arcs = (
        ((*key, name), arc)
        for key, each in solutions.items()
        for name, spans in each.arcs.items()
        for arc in spans
    )
    return {
        "arcs": partial(_records, (*keys, "control"), Arc, arcs),
        "evidence": table(Evidence, lambda each: [each.evidence]),
        "local_optima": table(LocalOptimum, lambda each: each.search.local_optima),
        "history": table(Round, lambda each: each.history),
    }


def _parameters(model: Model) -> Data:
    rows = [
        [name, kind, value]
        for kind, values in (("parameter", model.parameters), ("initial", model.initial))
        for name, value in values.items()
    ]
    return Data(["name", "kind", "value"], rows)


def _intervals(result: Uncertainty) -> Data:
    own = ("objective", "horizon", "averted", "regret", "relative_regret")
    rows = (
        ((each.name, name), spread)
        for each in result.strategies
        for name, spread in (*((n, getattr(each, n)) for n in own), *each.outcomes.items())
    )
    return _records(("strategy", "quantity"), Interval, rows)


def _of_fit(fit: Fit) -> Tables:
    estimates = [((name,), each) for name, each in fit.estimates.items()]
    profiles = list(fit.profiles.items())
    if fit.r0 and fit.r0_profile:
        estimates.append((("R0",), fit.r0))
        profiles.append(("R0", fit.r0_profile))
    points = [
        (name, *point)
        for name, each in profiles
        for point in zip(each.values, each.log_likelihoods, strict=True)
    ]
    pairs = [(name, *pair) for name, row in fit.correlations.items() for pair in row.items()]
    return {
        "estimates": partial(_records, ("name",), Estimate, estimates),
        "residuals": partial(findings.residuals_data, fit),
        "profiles": partial(Data, ["name", "value", "log_likelihood"], points),
        "correlations": partial(Data, ["name", "other", "correlation"], pairs),
        "draws": partial(findings.draws_data, fit),
    }


def _of_check(check: Check) -> Tables:
    methods = [[n, *answer, check.gaps.get(n)] for n, answer in method_answers(check).items()]
    differences = (((m, u), d) for m, each in check.differences.items() for u, d in each.items())
    audits = check.schedule.controls if check.schedule else {}
    spans = (((name,), span) for name, audit in audits.items() for span in audit.spans)
    return {
        "methods": partial(Data, ["method", "status", "objective", "seconds", "gap"], methods),
        "differences": partial(_records, ("method", "control"), Difference, differences),
        "violations": partial(_records, ("control",), Span, spans),
    }
