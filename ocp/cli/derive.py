"""`ocp derive`: the necessary conditions, as text or LaTeX."""

from __future__ import annotations

from enum import StrEnum
from typing import Annotated

import typer

from ocp.cli import options, terminal
from ocp.report.output import OutputDirectory


class Format(StrEnum):
    text = "text"
    latex = "latex"


def derive(
    source: options.Source,
    form: Annotated[
        Format, typer.Option("--format", help="Plain text, or a whole LaTeX document.")
    ] = Format.text,
    changes: options.Set = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Write out the Hamiltonian, the adjoint equations and the optimal controls."""
    model = options.load_model(source, changes)

    from ocp.analysis.symbolic.derivation import derive as conditions
    from ocp.report.derivation_text import derivation_text
    from ocp.report.latex import derivation_latex

    derivation = conditions(model)
    if out is not None:
        files = {
            "derivation.txt": derivation_text(derivation),
            "derivation.tex": derivation_latex(derivation),
        }
        OutputDirectory(out, "derive").write(files)
    if json:
        terminal.print_json(derivation.to_dict())
    elif out is not None:
        terminal.say(f"Wrote {', '.join(files)} in {out}", wrap=False)
    else:
        write = derivation_latex if form is Format.latex else derivation_text
        print(write(derivation), end="")
