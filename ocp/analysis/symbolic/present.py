"""What `ocp derive` prints and writes: the necessary conditions, as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ocp.analysis.symbolic.algebra import fresh_name
from ocp.analysis.symbolic.conditions import sections
from ocp.analysis.symbolic.derivation import DerivationData, derivation_of, hamiltonian_name
from ocp.analysis.symbolic.listing import Listing
from ocp.analysis.symbolic.marks import HAMILTONIAN, OBJECTIVE, PULSE_TIME, formula_text
from ocp.display import Files, Result
from ocp.expr.tree import Call, Expression, Name, calls, replaced, substitute
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.report.document import Document
from ocp.report.render.plain import plain_text
from ocp.report.render.tex import latex_document
from ocp.report.typeset.boxes import Atom, Script
from ocp.report.typeset.notation import Notation

TEXT, LATEX = "derivation.txt", "derivation.tex"
STEP_NOTE = r"Here $\mathrm{1}[c]$ is 1 where the condition $c$ holds, and 0 elsewhere."


@dataclass(frozen=True)
class Derivation(DerivationData, Result):
    """The result of `derive`. It has neither tables nor a figure."""

    _command = "derive"

    def to_text(self) -> str:
        """What `ocp derive` prints."""
        return derivation_text(self)

    def to_latex(self) -> str:
        """What `ocp derive --format latex` prints: a whole document."""
        return derivation_latex(self)

    def _fields(self) -> Mapping[str, Any]:
        """Formulas have the syntax of model files."""
        hamiltonian = hamiltonian_name(self.model)

        def text(each: Expression | None) -> str | None:
            return formula_text(each).replace(HAMILTONIAN.name, hamiltonian) if each else None

        def texts(table: Mapping[str, Expression]) -> dict[str, str | None]:
            return {name: text(each) for name, each in table.items()}

        return {
            "hamiltonian": text(self.hamiltonian),
            "costates": dict(self.costates),
            "multipliers": dict(self.multipliers),
            "weights": texts(self.weights),
            "adjoints": texts(self.adjoints),
            "transversality": texts(self.transversality),
            "final_hamiltonian": text(self.final_hamiltonian),
            "controls": {
                name: {
                    "kind": law.kind,
                    "gradient": text(law.gradient),
                    "formula": text(law.formula),
                }
                for name, law in self.controls.items()
            },
            "pulses": {
                name: {
                    "costates": texts(pulse.costates),
                    "sizes": texts(pulse.sizes),
                    "delay": text(pulse.delay),
                }
                for name, pulse in self.pulses.items()
            },
            "given_times": {
                name: {"costates": texts(jump.costates), "delay": text(jump.delay)}
                for name, jump in self.jumps.items()
                if name in self.points
            },
            "decisions": texts(self.decisions),
            "peaks": texts(self.peaks),
        }

    def _as_document(self) -> Document:
        return _conditions(self)

    def _files(self, page: Document) -> Files:
        return {TEXT: _text(self, page), LATEX: _latex(self, page)}

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        return [TEXT, LATEX]


def derive(model: ModelLike) -> Derivation:
    """The Hamiltonian, adjoint equations, transversality and characterisation of the controls."""
    return Derivation(**vars(derivation_of(as_model(model))))


def derivation_text(derivation: DerivationData) -> str:
    """Formulas have the syntax of model files, so that the audit of adjoints can read them back."""
    return _text(derivation, _conditions(derivation))


def derivation_latex(derivation: DerivationData) -> str:
    """A document that compiles as it is. Its sections can be pasted into a paper."""
    return _latex(derivation, _conditions(derivation))


def _text(derivation: DerivationData, conditions: Document) -> str:
    model = derivation.model
    objective = "J" if fresh_name(model, "J") == "J" else fresh_name(model, "Objective")
    spoken = {HAMILTONIAN.name: Name(hamiltonian_name(model)), OBJECTIVE.name: Name(objective)}
    spoken[PULSE_TIME.name] = Name("(time)")

    def written(expression: Expression) -> str:
        rates = calls(expression, "rate")
        spelt = {rate: Name(f"d({written(*rate.arguments)})/dt") for rate in rates}
        match substitute(replaced(expression, spelt), spoken):
            case Call("partial", (function, variable)):
                return f"d{written(function)}/d{written(variable)}"
            case Call("optimal", (control,)):
                return f"{written(control)}*"
            case other:
                return formula_text(other)

    return plain_text(conditions, written)


def _latex(derivation: DerivationData, conditions: Document) -> str:
    formulas = [*derivation.adjoints.values(), *(c.gradient for c in derivation.controls.values())]
    formulas += [*derivation.transversality.values(), *derivation.decisions.values()]
    formulas += [each for pulse in derivation.jumps.values() for each in pulse.costates.values()]
    has_step = any(calls(each, "step") for each in formulas)
    return latex_document(conditions, STEP_NOTE if has_step else "")


def _conditions(derivation: DerivationData) -> Document:
    listing = Listing(derivation)
    return Document(
        title=f"Necessary conditions: {derivation.model.title}",
        sections=sections(listing),
        notation=_notation(listing),
    )


def _notation(listing: Listing) -> Notation:
    """Costates are λ and multipliers ν, unless the model uses those letters."""
    derivation, notation = listing.derivation, Notation(listing.derivation.model)
    notation.assign(HAMILTONIAN.name, notation.free_letter("Hℋ", "Hamiltonian"))
    notation.assign(OBJECTIVE.name, notation.free_letter("JL", "Objective"))
    notation.assign(PULSE_TIME.name, notation.free_letter("τs", "time"))
    letter = notation.free_letter("λψξχζ", "costate")
    for stem in listing.model.grouping.families:
        notation.assign_family(f"costate_{stem}", Script(letter, (notation.family(stem),)))
    for state, name in derivation.costates.items():
        stem, subscripts = listing.speller.parts(Name(state))
        own = Script(letter, (notation.symbol(state),))
        notation.assign(name, notation.member(f"costate_{stem}", subscripts) if subscripts else own)
    letter = notation.free_letter("νηκω", "multiplier")
    for each in listing.totals.constraints:
        key = each.multiplier
        words = key.stem.removeprefix("multiplier_") if key.axes else each.members[0]
        box = Script(letter, (Atom("word", words),))
        notation.assign_family(key.stem, box)
        for name, labels in zip(each.members, key.members().values(), strict=True):
            member = notation.member(key.stem, ((label, 0) for label in labels))
            notation.assign(derivation.multipliers[name], member)
    letter = notation.free_letter("wWΩ", "weight")
    for index, name in enumerate(derivation.weights, 1):
        notation.assign(name, Script(letter, (Atom("number", str(index)),)))
    for series, slope in derivation.slopes.items():
        notation.assign(slope, Script(notation.symbol(series), (), (Atom("sign", "′"),)))
    return notation
