"""What to tell someone whose formula uses a notation that the language does not have."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager

from ocp.common.suggest import did_you_mean, printable
from ocp.errors import InputError
from ocp.expr.functions import PUBLIC
from ocp.expr.tree import TIME, TOTALS

ENDS = ("T", "tf", "t_f")  # what papers call the final time
IF = "Write it like if(t < 60, a, b), and join conditions with and, or."
ON_STATES = "For a switch on a state, use min and max, as in max(0, I - beds)."
CONDITIONS = "cannot read the condition", f"{IF} {ON_STATES}"
FRACTIONAL = (
    "fractional derivatives are not supported",
    "Each equation gives an ordinary derivative, which is the case of order 1.",
)
POINTS = (
    "A state or a definition has a value at a given time only in the objective, [outcomes] and "
    "[constraints], outside integral(...). Elsewhere, let a pulse copy it to a new state."
)
SUMS = "Write a sum like sum(b in age, I[b]), with age declared in [groups]."
DELAYS = (
    "delays are not supported",
    "Pass the flow through a chain of stages, whose mean delay is tau: with stage = 5 in [groups], "
    '"E[stage]" = "5/tau*(E[stage - 1] - E[stage])" and "E[1]" = "inflow - 5/tau*E[1]". '
    "The delayed flow is 5/tau*E[5].",
)
REMAINDERS = "cannot read the remainder", "Write it like mod(t, 365)."
_UNSUPPORTED = {
    **dict.fromkeys(("if", "ifelse", "if_else", "piecewise", "where", "heaviside"), CONDITIONS),
    **dict.fromkeys(("delay", "lag", "lagvalue"), DELAYS),
    **dict.fromkeys(("mod", "rem", "fmod"), REMAINDERS),
    **dict.fromkeys(("caputo", "fracdiff"), FRACTIONAL),
    "sum": ("cannot read the sum", SUMS),
}
_REWRITTEN = {
    "ln": "log(x)",
    "log10": "log(x)/log(10)",
    "log2": "log(x)/log(2)",
    "pow": "x^y",
    "power": "x^y",
    "sinh": "(exp(x) - exp(-x))/2",
    "cosh": "(exp(x) + exp(-x))/2",
    "int": "integral(x)",
}
# D^alpha S, cD_t^0.9(S) or d^q S/dt^q. A whole power, as in D^2 S, is a product that lacks its *.
_FRACTIONAL = re.compile(r"\b(?:[cC]?D(?:_t)?|d)\^[({]?(?:[^\W\d]\w*+|0?\.\d++)[)}]?\s*[(\[\w]")
# What may follow the digits of a number as people write it, so that a * would change its value.
_GROUPED = re.compile(r"[0-9]{1,3}(?:[ _][0-9]{3})+(?:\.[0-9]+)?|[0-9]*\.[0-9]{3}(?: [0-9]{1,3})+")
_DOTTED = re.compile(r"[0-9]{1,3}(?:\.[0-9]{3}){2,}")
_EXPONENT = re.compile(r"([0-9.]+) *(?:[dDeE] *|[xX] *10 *\^ *)(\(?[-+]? *[0-9]+\)?)(?![\w.])")
_MIXED = re.compile(r"([0-9]+) +([0-9]+/[0-9]+)")
_TWO_NUMBERS = re.compile(r"[0-9.]++[ _]++[0-9.]|[0-9]*\.[0-9]*\.")
_CITED = re.compile(r"[0-9.]++ *\[[0-9, -]+\]")
_WORD = re.compile(r"([0-9.]+) *([^\W\d]+)")
_MAGNITUDES = {"k": 3, "K": 3, "thousand": 3, "M": 6, "mn": 6, "million": 6, "bn": 9, "billion": 9}
_TIME_WORDS = re.compile(r"(hour|day|week|month|year|wk|yr)s?")


def one_number(text: str, start: int) -> tuple[str, str] | None:
    """The problem and the advice, if what stands at `start` is one number and not a product."""
    problem = "cannot read the number"
    if match := _DOTTED.match(text, start):
        return problem, f"Write {match[0].replace('.', '')}, with no marks between the digits."
    if (match := _GROUPED.match(text, start)) and not text[match.end() :][:1].isdigit():
        return problem, f"Write {re.sub('[ _]', '', match[0])}, with nothing between the digits."
    if match := _EXPONENT.match(text, start):
        return problem, f"Write {match[1]}e{re.sub('[ ()]', '', match[2])}."
    if match := _MIXED.match(text, start):
        return problem, f"Write ({match[1]} + {match[2]})."
    if _TWO_NUMBERS.match(text, start):
        return "two numbers stand side by side", "Join their digits, or put a sign between them."
    if _CITED.match(text, start):
        return "a bracket follows the number", "Remove a reference, or put * before a factor."
    if not (match := _WORD.match(text, start)):
        return None
    number, word = match.groups()
    if _TIME_WORDS.fullmatch(word):
        return "units are not read", "Give the number alone, in the model's unit of time."
    if word in _MAGNITUDES and (len(word) > 1 or text.strip() == match[0]):
        product = f", or {number}*{word} to multiply by {word}" * (len(word) == 1)
        return problem, f"Write {number}e{_MAGNITUDES[word]}{product}."
    return None


def is_fractional(text: str) -> bool:
    return bool(_FRACTIONAL.search(text))


class UnknownCallError(InputError):
    """`name(...)` is a product that lacks its * if the model has that name, or else a call.

    It is `timed` if a number stands in the brackets, as in I(30).
    """

    def __init__(self, name: str, where: str, *, timed: bool = False) -> None:
        shown, functions = printable(name), (*PUBLIC, "if", "mod", *filter(str.isalpha, TOTALS))
        problem, advice = _UNSUPPORTED.get(name.lower(), (f"unknown function {shown}", ""))
        if name.lower() in _REWRITTEN:
            advice = f"Write {_REWRITTEN[name.lower()]}."
        close = did_you_mean(name, functions).strip() if len(name) > 2 else ""
        advice = advice or close or f"The functions are {', '.join(functions)}."
        self.name = name
        self.as_call = f"{problem} in {where}. {advice}"
        self.as_product = (
            f'{shown} is not a function in {where}. Is a "*" missing? Write {shown}*(...).'
        ) + f" {POINTS}" * timed
        super().__init__(f"{self.as_call} To multiply by {shown}, write {shown}*(...).")


@contextmanager
def knowing(declared: Container[str]) -> Iterator[None]:
    """Report an unknown call as a missing * if its name is `declared`, and else as a function."""
    try:
        yield
    except UnknownCallError as error:
        raise InputError(error.as_product if error.name in declared else error.as_call) from None


def misuse(name: str, following: Sequence[str]) -> tuple[str, str] | None:
    """The problem and the advice for a name before a bracket, if the tokens that follow tell."""
    shown, (bracket, *inside) = printable(name), following
    if bracket == "{":
        return f"a brace follows {shown}", "Write a name like I_{h} as I_h."
    if name.lower() in (*_UNSUPPORTED, *_REWRITTEN):
        return None
    if inside[:2] == [TIME, "-"]:
        problem, advice = DELAYS
        return problem, f"{advice} To multiply, write {shown}*(...)."
    if len(inside) < 2:
        return None
    if bracket == "[" and inside[1] in ("]", ",") and inside[0] != TIME:
        member = f"{shown}_{printable(inside[0])}"
        return (
            f"{shown}[...] is a member of a family",
            f"Declare the group in the model's [groups], or use a plain name such as {member}.",
        )
    if inside[:2] == ["0", ")"]:
        return (
            f"{shown}(0) cannot be used",
            f"For the initial value, put {shown}0 in [parameters]; use it here and in [initial].",
        )
    if inside[0] in ENDS and inside[1] == ")":
        return f"{shown} is not a function", f"For the value at the end, write final({shown})."
    if inside[:2] == [TIME, ")"]:
        return f"{shown} is not a function", f'Write {shown} without "(t)".'
    return None
