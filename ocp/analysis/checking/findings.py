"""A check, as JSON fields, tables and sentences.

An audit of adjoints, as text for a terminal.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ocp.analysis.checking import violations
from ocp.analysis.checking.adjoint_audit import AdjointAudit, Mistake
from ocp.analysis.checking.run import Check, Difference
from ocp.analysis.checking.schedule_audit import ScheduleAudit
from ocp.analysis.ranking.stored import solution_fields
from ocp.analysis.single.present import search_findings
from ocp.report.document import TextTable
from ocp.report.labels import as_written
from ocp.report.text import listed, number, percent, some
from ocp.report.typeset.latex import broken

# Spans of one control that a table shows. The JSON has them all.
MOST_SPANS = 6
LABELS = {"sweep": "safeguarded sweep", "textbook": "textbook sweep"}


def check_fields(check: Check) -> dict[str, Any]:
    """What `ocp check --json` prints."""
    fields: dict[str, Any] = {"verdict": check.verdict, "faults": check.faults}
    notes = list(check.notes)
    if check.adjoints:
        fields |= check.adjoints.to_dict() | {"verdict": check.verdict}
        notes += check.adjoints.notes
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
        }
    if sweep := check.textbook:
        methods = {name: solution_fields(each) for name, each in check.methods.items()}
        for name, reason in check.not_applicable.items():
            methods[name] = {"status": "not_applicable", "message": reason, "objective": None}
        kept = ("status", "objective", "iterations", "reason", "seconds")
        fields |= {
            "controls": check.controls,
            "methods": methods,
            "textbook": {name: getattr(sweep, name) for name in kept},
            "gaps": check.gaps,
            "differences": check.differences,
        }
    return fields | {"notes": notes}


def method_answers(check: Check) -> dict[str, tuple[str, float, float]]:
    """The status, objective and seconds of each method, and of the schedule."""
    answers: dict[str, tuple[str, float, float]]
    answers = {name: (s.status, s.objective, s.seconds) for name, s in check.methods.items()}
    answers |= dict.fromkeys(check.not_applicable, ("not_applicable", math.nan, math.nan))
    if sweep := check.textbook:
        answers["textbook"] = sweep.status, sweep.objective, sweep.seconds or math.nan
    if check.schedule:
        answers = {"schedule": ("given", check.schedule.objective, math.nan), **answers}
    return answers


def method_table(check: Check) -> TextTable:
    rows = [
        [
            LABELS.get(name, name),
            status.replace("not_applicable", "does not apply"),
            number(objective, 10, padded=True),
            number(check.gaps.get(name), 2),
            "" if math.isnan(seconds) else f"{seconds:.2f}",
        ]
        for name, (status, objective, seconds) in method_answers(check).items()
    ]
    return TextTable(["Method", "Status", "Objective", "Relative gap", "Seconds"], rows, "llrrr")


def difference_table(check: Check) -> TextTable:
    """Each control's largest difference from collocation's."""
    others = {
        k: each for k, each in check.differences.items() if not check.schedule or k != "textbook"
    }
    model = check.model

    def largest(differences: Mapping[str, Difference], name: str) -> str:
        z = max(model.grouping.members(name, differences), key=lambda z: differences[z].largest)
        when = f" at t = {number(differences[z].time)}" * (not model.controls[z].constant)
        return number(differences[z].largest, 2) + (
            when if z == name else f" in {z}" * bool(differences[z].largest)
        )

    names = as_written(model, check.controls) if others else []
    rows = [[name, *(largest(each, name) for each in others.values())] for name in names]
    header = ["Control", *(LABELS.get(name, name) for name in others)]
    return TextTable(header, rows, "l" * len(header))


def violation_table(audit: ScheduleAudit) -> TextTable:
    rows = []
    for name, control in audit.controls.items():
        measures = [f"{control.miss:.2%}" * math.isfinite(control.miss), number(control.gap, 2)]
        lines = [
            f"too {'low' if s.wanted > s.value else 'high'} from t = {number(s.start)} to "
            f"{number(s.end)}; at {number(s.time)} it is {number(s.value, 3)}, "
            f"and H is {'greatest' if audit.optimum.model.maximize else 'least'} at "
            f"{number(s.wanted, 3)}"
            for s in control.spans[:MOST_SPANS]
        ]
        if len(control.spans) > MOST_SPANS:
            lines.append(f"and in {len(control.spans) - MOST_SPANS} more spans")
        rows.append([name, *measures, "\n".join(lines) or "no fault"])
    return TextTable(["Control", "Miss", "Gap", "Pontryagin's conditions"], rows, "lrrl")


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
    found = []
    if audit.controls:
        found.append(
            "Miss is the mean distance from the value that the schedule's own costates ask for, "
            f"over the control's mean size (limit {percent(violations.MISS)}). Gap is the gain "
            f"that moving there promises, over the objective (limit {violations.GAP:g}; "
            f"{violations.LINEAR_GAP:g} for a linear control)."
        )
    found += audit.notes
    if math.isfinite(audit.excess_cost):
        found.append(f"Excess cost: {number(audit.excess_cost, 5)} of the optimal objective.")
    if audit.broken_bounds and math.isfinite(audit.objective_within_bounds):
        found.append(
            f"Cut back to its bounds, it gives {number(audit.objective_within_bounds, 10)}. "
            "The conditions and constraints are judged on that."
        )
    return found


def findings(check: Check) -> list[str]:
    """What is worth knowing but is no fault: the search, methods left out, the textbook sweep."""
    found, sweep = [*check.notes, *check.not_applicable.values()], check.textbook
    if optimum := check.methods.get("collocation"):
        found = [*filter(None, [" ".join(search_findings(optimum))]), *optimum.warnings, *found]
    if sweep is None or (sweep.status == "not_applicable" and "sweep" in check.not_applicable):
        return found
    count = f"{sweep.iterations} iteration{'s' * (sweep.iterations != 1)}"
    endings = {
        "converged": f"The textbook sweep converged in {count}.",
        "diverged": f"The textbook sweep diverged in iteration {sweep.iterations}.",
        "cycling": f"The textbook sweep was cycling after {count}.",
        "unfinished": "The textbook sweep did not finish.",
    }
    reason = sweep.reason.replace("The sweep", "The textbook sweep")
    return [*found, f"{endings.get(sweep.status, '')} {reason}".strip()]


def verdict(check: Check) -> str:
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


MOST_NAMED = 12  # a campaign's rounds can run to hundreds
MOST_RIGHT = 40  # and so can the members of families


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
        found = {"missing": mistake.missing, "extra": mistake.extra}
        found |= {"wrong sign; should be": mistake.flipped}
        if not any(found.values()):
            found = {"exact": (mistake.exact,)}
        for kind, terms in found.items():
            for term in terms:
                lines += broken(f"  {kind}: {term}")
        lines.append("")
    return lines
