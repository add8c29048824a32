"""An audit of adjoints, as text for a terminal."""

from __future__ import annotations

from collections.abc import Mapping

from ocp.analysis.checking.adjoint_audit import AdjointAudit, Mistake
from ocp.report.text import listed, some
from ocp.report.typeset.line_breaks import broken

MOST_NAMED = 12  # a campaign's rounds can run to hundreds


def adjoint_audit_text(audit: AdjointAudit, *, verdict: bool = True) -> str:
    """Each wrong formula with its terms, then the verdict. Print it without wrapping."""
    lines = [*_part("Adjoint of", audit.adjoints), *_part("Control", audit.controls)]
    right = [n for table in (audit.adjoints, audit.controls) for n, m in table.items() if not m]
    if right:
        lines.append(f"Right: {listed(right)}.")
    if audit.unchecked_controls:
        lines.append(f"Not checked: {some(audit.unchecked_controls, MOST_NAMED)}.")
    lines += audit.notes
    if not verdict:
        return "\n".join(lines)
    counts = [f"{len(audit.wrong_adjoints)} of {len(audit.adjoints)} adjoint equations"]
    if audit.controls:
        counts.append(f"{len(audit.wrong_controls)} of {len(audit.controls)} control formulas")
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
