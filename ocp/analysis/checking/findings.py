"""A check, as JSON fields, tables and sentences."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ocp.analysis.checking import violations
from ocp.analysis.checking.convergence import Convergence
from ocp.analysis.checking.result import CheckData, Difference
from ocp.analysis.checking.schedule_audit import ScheduleAudit
from ocp.analysis.checking.sweeping import (
    Costs,
    SweepCost,
    Swept,
    ending,
    excess,
    excess_text,
)
from ocp.analysis.single.decisions import MOST_MEMBERS
from ocp.analysis.single.findings import search_findings
from ocp.analysis.single.plan import plan_records
from ocp.report.columns import Column, Table, by_place, digits, keyed
from ocp.report.labels import as_written, status_text
from ocp.report.text import listed, number, percent, some
from ocp.report.typeset.latex import broken

if TYPE_CHECKING:  # it loads SymPy
    from ocp.analysis.checking.adjoint_audit import AdjointAudit, Mistake

# Spans of one control that a table shows. The JSON has them all.
MOST_SPANS = 6
LABELS = {"sweep": "safeguarded sweep", "textbook": "textbook sweep"}
MOST_NAMED = 12  # a campaign's rounds can run to hundreds
MOST_RIGHT = 40  # and so can the members of families


def check_fields(check: CheckData) -> dict[str, Any]:
    """What `ocp check --json` prints."""
    fields: dict[str, Any] = {"verdict": check.verdict, "faults": check.faults}
    notes = list(check.notes)
    if check.adjoints:
        fields |= check.adjoints.to_dict() | {"verdict": check.verdict}
        fields["adjoints"] = check.adjoints.costs
        notes += check.adjoints.notes
    if check.convergence:
        fields["convergence"] = check.convergence
    if audit := check.schedule:
        notes += [*filter(None, [beaten(audit)]), *audit.notes]
        fields |= {
            "objective": audit.objective,
            "optimal_objective": audit.optimum.objective,
            "excess_cost": audit.excess_cost,
            "beats_optimum": audit.beaten is not None,
            "objective_within_bounds": audit.objective_within_bounds,
            "outcomes": audit.outcomes,
            "broken_bounds": audit.broken_bounds,
            "constraints": audit.constraints,
            "pontryagin": audit.controls,
            "plan": audit.run and plan_records(audit.run),
        }
    if sweep := check.textbook:
        methods = {name: each._fields() for name, each in check.methods.items()}
        for name, reason in check.not_applicable.items():
            methods[name] = {"status": "not_applicable", "message": reason, "objective": None}
        more = {"seconds": sweep.seconds, "cause": check.textbook_cause}
        fields |= {
            "controls": check.controls,
            "methods": methods,
            "textbook": Swept.fields_of(sweep) | more,
            "gaps": check.gaps,
            "differences": check.differences,
        }
    return fields | {"notes": notes}


def method_table(check: CheckData) -> Table:
    """Each method's answer, and the schedule's."""
    answers: dict[str, tuple[str, float, float]]
    answers = {name: (s.status, s.objective, s.seconds) for name, s in check.methods.items()}
    answers |= dict.fromkeys(check.not_applicable, ("not_applicable", math.nan, math.nan))
    if sweep := check.textbook:
        answers["textbook"] = sweep.status, sweep.objective, sweep.seconds or math.nan
    if check.schedule:
        answers = {"schedule": ("given", check.schedule.objective, math.nan), **answers}
    columns = by_place(
        Column(
            "method",
            "Method",
            format=lambda name: LABELS.get(name, name),
            meaning="The method of solving.",
        ),
        Column("status", "Status", format=status_text, meaning="How it ended."),
        Column(
            "objective",
            "Objective",
            format=digits(10, padded=True),
            meaning="The objective that it reached.",
        ),
        Column("seconds", "Seconds", format="{:.2f}".format, meaning="The time that it took."),
        Column(
            "gap",
            "Relative gap",
            format=digits(2),
            meaning="Its objective's relative distance from collocation's.",
        ),
    )
    return Table(columns, [(name, *each, check.gaps.get(name)) for name, each in answers.items()])


def difference_table(check: CheckData) -> Table:
    """Each control's largest difference from collocation's."""
    others = {
        k: each for k, each in check.differences.items() if not check.schedule or k != "textbook"
    }
    model, members = check.model, dict[str, list[str]]()
    for stem, family in model.grouping.together(check.controls).items():
        large = len(as_written(model, family)) > MOST_MEMBERS
        for z in family:
            members.setdefault(stem if large else model.grouping.owner(z), []).append(z)

    def largest(differences: Mapping[str, Difference], name: str) -> str:
        z = max(members[name], key=lambda z: differences[z].largest)
        when = f" at t = {number(differences[z].time)}" * (not model.controls[z].constant)
        return number(differences[z].largest, 2) + (
            when if z == name else f" in {z}" * bool(differences[z].largest)
        )

    columns = [
        Column(
            "",
            LABELS.get(n, n),
            partial(largest, each),
            meaning="The largest difference from collocation's control.",
        )
        for n, each in others.items()
    ]
    names = list(members) if others else []
    return Table([Column("", "Control", str, meaning="The control's name."), *columns], names)


def violation_table(audit: ScheduleAudit) -> Table:
    def conditions(control: Any) -> str:
        lines = [
            f"too {'low' if s.wanted > s.value else 'high'} from t = {number(s.start)} to "
            f"{number(s.end)}; at {number(s.time)} it is {number(s.value, 3)}, "
            f"and H is {'greatest' if audit.optimum.model.maximize else 'least'} at "
            f"{number(s.wanted, 3)}"
            for s in control.spans[:MOST_SPANS]
        ]
        if len(control.spans) > MOST_SPANS:
            lines.append(f"and in {len(control.spans) - MOST_SPANS} more spans")
        return "\n".join(lines) or "no fault"

    columns = [
        Column(
            "",
            "Miss",
            "miss",
            lambda miss: f"{miss:.2%}" * math.isfinite(miss),
            meaning="How far the control is from the one that the conditions ask for.",
        ),
        Column("", "Gap", "gap", digits(2), meaning="The control's Pontryagin gap."),
        Column("", "Pontryagin's conditions", conditions, meaning="Where the control breaks them."),
    ]
    return keyed(
        Column("", "Control", meaning="The control's name."), columns, audit.controls.items()
    )


def beaten(audit: ScheduleAudit) -> str:
    """The warning that a schedule is better than the optimum found, or "" if it is not."""
    if audit.beaten is None:
        return ""
    theirs = number(audit.objective_within_bounds, 10)
    return (
        "THIS SCHEDULE BEATS THE OPTIMUM THAT OCP FOUND. It is feasible, and its objective is "
        f"{theirs} against {number(audit.beaten.objective, 10)}, "
        "so what `ocp solve` and `ocp run` give for this strategy is only a local optimum. Solving "
        f"again from the schedule gives {number(audit.optimum.objective, 10) or 'no answer'}, and "
        "the audit compares with that."
    )


def schedule_findings(audit: ScheduleAudit) -> list[str]:
    sentences = []
    if audit.controls:
        sentences.append(
            "Miss is the mean distance from the value that the schedule's own costates ask for, "
            f"over the control's mean size (limit {percent(violations.MISS)}). Gap is the gain "
            f"that moving there promises, over the objective (limit {violations.GAP:g}; "
            f"{violations.LINEAR_GAP:g} for a linear control)."
        )
    sentences += audit.notes
    if math.isfinite(audit.excess_cost):
        sentences.append(f"Excess cost: {number(audit.excess_cost, 5)} of the optimal objective.")
    if audit.broken_bounds and math.isfinite(audit.objective_within_bounds):
        sentences.append(
            f"Cut back to its bounds, it gives {number(audit.objective_within_bounds, 10)}. "
            "The conditions and constraints are judged on that."
        )
    return sentences


def findings(check: CheckData) -> list[str]:
    """What is worth knowing but is no fault: the search, methods left out, the textbook sweep."""
    sentences, sweep = [*check.notes, *check.not_applicable.values()], check.textbook
    if optimum := check.methods.get("collocation"):
        sentences = [
            *filter(None, [" ".join(search_findings(optimum))]),
            *optimum.warnings,
            *sentences,
        ]
    if sweep is None or (sweep.status == "not_applicable" and "sweep" in check.not_applicable):
        return sentences
    said = ending(sweep)
    if check.textbook_cause:
        worse = max(
            excess(each, check.methods["collocation"])
            for each in (sweep.objective, sweep.replayed_objective)
        )
        said += f" Its objective is {excess_text(worse)} worse. The cause: {check.textbook_cause}."
    return [*sentences, said]


def cost_finding(costs: Costs) -> str:
    """What the sweep with the file's formulas reaches."""
    swept = costs.sweep
    if costs.exact is None:
        return f"The file's formulas are not swept. {swept.reason}"
    if swept.status == "diverged":
        end = f"diverges in iteration {swept.iterations}"
    elif swept.status != "converged":
        end = f"has not converged after {swept.iterations} iterations ({swept.status})"
    elif math.isnan(swept.excess):
        end = "converges, but there is no verified optimum to compare it with"
    else:
        end = f"converges, with an excess of {excess_text(swept.excess)} in the objective"
    if math.isfinite(swept.icer + costs.optimal_icer):
        theirs, ours = number(swept.icer, 5), number(costs.optimal_icer, 5)
        end += f". Its ICER against no control is {theirs}, and the optimum's {ours}"
    sweep = f"the sweep ({swept.steps} steps, damping {swept.damping:g})"
    rest = f" The table leaves out {costs.left_out} more mistakes." * bool(costs.left_out)
    return f"With the file's formulas, {sweep} {end}.{rest}"


def cost_table(costs: Costs) -> Table:
    """The optimum, and the sweeps with the exact formulas, each mistake alone, and the file's."""
    best = SweepCost("optimal", replayed_objective=costs.optimal_objective, icer=costs.optimal_icer)
    rows = {
        "verified optimum": best,
        "exact formulas": costs.exact,
        **{f"wrong {name}": each for name, each in costs.mistakes.items()},
        "all of the file": costs.sweep,
    }

    def change(row: SweepCost) -> float | None:
        return row.icer / best.icer - 1 if best.icer and row is not best else None

    columns = [
        Column("status", "Status", meaning="How it ended."),
        Column(
            "objective",
            "Objective",
            "replayed_objective",
            digits(8, padded=True),
            meaning="That of its controls, simulated accurately.",
        ),
        Column(
            "excess",
            "Excess",
            format=excess_text,
            meaning="How much worse that is than the verified optimum.",
        ),
        Column("icer", "ICER", format=digits(5, padded=True), meaning="The ICER that it gives."),
        Column(
            "icer_change",
            "ICER off",
            change,
            excess_text,
            meaning="Its relative distance from the verified ICER.",
        ),
    ]
    return keyed(
        Column("sweep", "Sweep", meaning="Which variant of the sweep was run."),
        columns,
        rows.items() if costs.exact else (),
    )


def order_table(errors: Convergence) -> Table:
    """Each series of errors, with its observed order."""

    def row(name: str, effort: str, points: Sequence[Any], order: float) -> tuple[object, ...]:
        ends = [*points[:1], *points[1:][-1:]]
        span = " to ".join(number(getattr(each, effort)) for each in ends)
        fall = " to ".join(number(each.error, 1) for each in ends)
        return name, f"{effort} {span}", fall, order

    series: list[tuple[str, str, Sequence[Any], float]] = [
        (
            f"collocation, degree {d}",
            "intervals",
            [e for e in errors.collocation if e.degree == d],
            p,
        )
        for d, p in errors.orders.collocation.items()
    ]
    series += [
        ("textbook sweep", "steps", errors.sweep, errors.orders.sweep),
        ("textbook sweep", "tolerance", errors.stopping, errors.orders.stopping),
    ]
    columns = by_place(
        Column("method", "Method", meaning="The method of solving."),
        Column("range", "Over", meaning="The steps or meshes that were compared."),
        Column("errors", "Objective's error", meaning="The objective's error on those."),
        Column(
            "order", "Order", format="{:z.1f}".format, meaning="The observed order of convergence."
        ),
    )
    return Table(columns, [row(*each) for each in series if each[2]])


def verdict(check: CheckData) -> str:
    if check.faults:
        return "Verdict: fail."
    said = []
    if check.schedule:
        said.append("The schedule is feasible, and optimal within the limits of the audit.")
    elif len(check.methods) > 1:
        names = listed([f"the {LABELS[n]}" if n in LABELS else n for n in check.methods])
        said.append(f"The objectives of {names} agree to {number(check.agreement)}.")
    elif check.methods:
        said.append("Collocation is verified, but no other method applies.")
    if check.adjoints:
        said.append("Every formula given agrees with the exact one.")
    return " ".join(["Verdict: pass.", *said])


def adjoint_audit_text(audit: AdjointAudit, *, verdict: bool = True) -> str:
    """Each wrong formula with its terms, then the verdict. Print it without wrapping."""
    lines = [*_part("Adjoint of", audit.adjoints), *_part("Control", audit.controls)]
    lines += _part("The formula for", audit.conditions)
    tables = (audit.adjoints, audit.controls, audit.conditions)
    if right := [name for table in tables for name, mistake in table.items() if not mistake]:
        lines.append(f"Right: {some(right, MOST_RIGHT)}.")
    if audit.unchecked_controls:
        lines.append(f"The file has no formula for {some(audit.unchecked_controls, MOST_NAMED)}.")
    lines += audit.notes
    if not verdict:
        return "\n".join(lines)
    counts = [f"{len(audit.wrong_adjoints)} of {len(audit.adjoints)} adjoint equations"]
    if audit.controls:
        counts.append(f"{len(audit.wrong_controls)} of {len(audit.controls)} control formulas")
    if audit.conditions:
        counts.append(f"{len(audit.wrong_conditions)} of {len(audit.conditions)} other formulas")
    if audit.verdict == "pass":
        return "\n".join([*lines, "Verdict: pass. Every formula given agrees with the exact one."])
    return "\n".join([*lines, f"Verdict: fail. Wrong: {listed(counts)}."])


def _part(label: str, table: Mapping[str, Mistake | None]) -> list[str]:
    lines = []
    for name, mistake in table.items():
        if mistake is None:
            continue
        lines.append(f"{label} {name} is wrong. {mistake.note}".rstrip())
        faults = {"missing": mistake.missing, "extra": mistake.extra}
        faults |= {"wrong sign; should be": mistake.flipped}
        if not any(faults.values()):
            faults = {"exact": (mistake.exact,)}
        for kind, terms in faults.items():
            for term in terms:
                lines += broken(f"  {kind}: {term}")
        lines.append("")
    return lines
