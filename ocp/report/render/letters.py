"""Letters that a figure or a LaTeX file cannot show."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ocp.report.typeset.latex_text import unset_letters

MOST_LISTED = 12


def letter_cautions(undrawn: Collection[str], files: Mapping[str, str | bytes]) -> list[str]:
    """A warning for the figures and one for the LaTeX among `files`, where letters were lost."""
    latex = (text for name, text in files.items() if name.endswith(".tex"))
    unset = unset_letters("".join(text for text in latex if isinstance(text, str)))
    losses = (
        (undrawn, "The figures' font lacks {}, so boxes stand in their place."),
        (unset, "pdflatex cannot set {}, so the LaTeX files give code points in their place."),
    )
    return [
        f"{loss.format(_listed(letters))} To avoid that, write those names or labels in Latin or "
        "Greek letters."
        for letters, loss in losses
        if letters
    ]


def _listed(letters: Collection[str]) -> str:
    more = " and others" if len(letters) > MOST_LISTED else ""
    return f"the letters {' '.join(sorted(letters)[:MOST_LISTED])}{more}"
