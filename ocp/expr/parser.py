"""Formulas to expression trees. Nothing here evaluates anything.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} power
    power   = atom ["^" signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
              | "if" "(" either "," sum "," sum ")"
    either  = both {"or" both}
    both    = test {"and" test}
    test    = sum relation sum {relation sum} | "(" either ")"

With `subscripts`, an atom may also be `name[subscript, ...]` or `sum(index in group, sum)`.
With `points`, it may be `name(sum)`: the value of a name at a given time.
So -x^2 is -(x^2), 2^-1 is 0.5, and a^b^c is a^(b^c).
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from ocp.common.limits import MAX_EXPRESSION_CHARACTERS, MAX_NESTING
from ocp.common.suggest import printable, quoted
from ocp.errors import InputError
from ocp.expr import advice
from ocp.expr.functions import FUNCTIONS, PUBLIC
from ocp.expr.tokens import Token, near, plain, tokenize
from ocp.expr.tree import (
    ALL,
    INDEX,
    POINT,
    SPENT,
    SUM,
    TIME,
    TOTALS,
    Call,
    Expression,
    Name,
    Number,
    calls,
    joined,
    to_text,
)

CALLABLE = (*PUBLIC, "mod", *(each for each in TOTALS if each != SPENT))
# No model can use these as names. Never add to them: a stored file may have a parameter that is
# named like a new function, which is therefore a function only before "(".
RESERVED = (
    *("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "abs", "min", "max"),
    *("integral", "final"),
)
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_RELATIONS = {"<=": "<=", "<": "<=", ">=": ">=", ">": ">=", "==": "==", "=": "=="}
_SUBSCRIPT = re.compile(r"(\w[\w\u0300-\u036f]*)\s*(?:([-+])\s*([0-9]{1,9}))?")
_NUMBER_IN_BRACKETS = re.compile(r"\([( ]*[0-9.]+[ )]*\)")
_TOO_DEEP = (
    f"the formula is nested more than {MAX_NESTING} levels deep. Name its parts in [definitions]."
)


# Each changed value rebuilds the model from its text, thousands of times in an uncertainty run.
@lru_cache(maxsize=4096)
def parse(text: str, *, subscripts: bool = False, points: bool = False) -> Expression:
    """The tree of a formula. An InputError says what is wrong, but not in which file."""
    parser = _Parser(text, subscripts, points)
    expression = parser.side()
    parser.finish()
    return expression


def parse_relation(text: str, *, subscripts: bool = False) -> tuple[list[Expression], list[str]]:
    """The sides of `a <= b <= ...`, and the relations between them as <=, >= or ==.

    They may hold values at given times.
    """
    parser = _Parser(text, subscripts, points=True)
    sides, relations = [parser.side()], []
    while parser.next.text in _RELATIONS:
        relations.append(_RELATIONS[parser.take().text])
        sides.append(parser.side())
    parser.finish()
    return sides, relations


def check_points(expression: Expression, is_point: Callable[[Call], bool]) -> None:
    """Refuse each `name(...)` that is no value at a given time, as `parse` does without `points`.

    Only a model's names tell I(30) from beta(1 - u), which lacks its *, or from erf(x).
    """
    for call in calls(expression, POINT):
        if not is_point(call):
            parse(to_text(call))


class _Parser:
    def __init__(self, text: str, subscripts: bool, points: bool) -> None:
        if len(text) > MAX_EXPRESSION_CHARACTERS:
            raise InputError(
                f"the formula is longer than the limit of {MAX_EXPRESSION_CHARACTERS:,} "
                "characters. Name its parts in [definitions]."
            )
        self.text = plain(text)
        self.tokens = tokenize(self.text)
        self.subscripts = subscripts
        self.points = points and not advice.is_fractional(self.text)
        self.position = 0
        self.nesting = 0
        if self.next.kind == "end":
            raise InputError("the formula is empty. Write a number or an expression.")

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def error(self, problem: str, advice: str) -> InputError:
        return InputError(f"{problem} in {near(self.text, self.next.start)}. {advice}")

    def side(self) -> Expression:
        expression = self.sum()
        level = [expression]
        for _ in range(MAX_NESTING + 1):  # a/b/c/... grows deep without any bracket
            level = [child for node in level if isinstance(node, Call) for child in node.arguments]
            if not level:
                return expression
        raise InputError(_TOO_DEEP)

    def sum(self) -> Expression:
        terms = [self.product()]
        while self.next.text in ("+", "-"):
            subtract = self.take().text == "-"
            term = self.product()
            terms.append(Call("neg", (term,)) if subtract else term)
        return joined("+", terms)

    def product(self) -> Expression:
        factors = [self.signed()]
        while self.next.text in ("*", "/"):
            if self.take().text == "*":
                factors.append(self.signed())
            else:
                factors = [Call("/", (joined("*", factors), self.signed()))]
        return joined("*", factors)

    def signed(self) -> Expression:
        self.nesting += 1
        if self.nesting > MAX_NESTING + 1:
            raise InputError(_TOO_DEEP)
        if self.next.text in ("+", "-"):
            negate = self.take().text == "-"
            value = Call("neg", (self.signed(),)) if negate else self.signed()
        else:
            value = self.atom()
            if self.next.text == "^":
                self.take()
                value = Call("^", (value, self.signed()))
        self.nesting -= 1
        return value

    def atom(self) -> Expression:
        token = self.next
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.error("too large a number", "Numbers go up to about 1e308.")
            return Number(float(self.take().text))
        if token.kind == "name":
            self.take()
            if token.text in RESERVED or (token.text in CALLABLE and self.next.text == "("):
                return self.call(token.text)
            if token.text == SPENT and self.next.text == "(" and self.ahead(2)[1][:1].isalpha():
                return self.call(SPENT)
            if token.text == "if" and self.next.text == "(":
                return self.choice()
            if token.text == SUM and self.ahead(3)[::2] == ["(", "in"]:
                return self.over_groups()
            if self.subscripts and self.next.text == "[":
                member = self.member(token.text)
                return self.point(member) or member
            if point := self.point(Name(token.text)):
                return point
            if self.next.text in _BRACKETS:
                raise self.not_a_function(token.text)
            return Name(token.text)
        if token.text == "√":
            self.take()
            return self.call("sqrt")
        if token.text in _BRACKETS:
            self.take()
            inner = self.sum()
            self.close(token.text)
            return inner
        where = "at the end" if token.kind == "end" else f"before {quoted(token.text)}"
        raise self.error(f"a value is missing {where}", "Add it, or remove the extra sign.")

    def point(self, subject: Expression) -> Call | None:
        """The value of `subject` at a time, if one formula in round brackets follows."""
        if not self.points or self.next.text != "(":
            return None
        position, nesting = self.position, self.nesting
        with suppress(InputError):
            self.take()
            time = self.sum()
            if self.take().text == ")":
                return Call(POINT, (time, subject))
        self.position, self.nesting = position, nesting
        return None

    def call(self, function: str) -> Expression:
        if self.next.text not in _BRACKETS:
            raise self.error(
                f"{function} is a function, but has no brackets", f"Write {function}(x)."
            )
        bracket = self.take().text
        arguments = [self.sum()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.sum())
        self.close(bracket)
        if function in FUNCTIONS and FUNCTIONS[function].variadic:
            if len(arguments) < 2:
                raise self.error(f"{function} has one argument", f"Write {function}(a, b).")
        elif function == "mod":
            if len(arguments) != 2:
                raise self.error("mod takes two arguments", "Write it like mod(t, 365).")
        elif function in ("integral", SPENT):
            self.check_total(function, arguments)
        elif len(arguments) > 1:
            raise self.error(f"{function} has {len(arguments)} arguments", f"Write {function}(x).")
        return Call(function, tuple(arguments))

    def check_total(self, function: str, arguments: list[Expression]) -> None:
        """Refuse a total that has half a window, or `spent` of anything but a name."""
        subject = ALL if function == SPENT else "x"
        if len(arguments) not in (1, 3):
            raise self.error(
                f"{function} has {len(arguments)} arguments",
                f"Write {function}({subject}), or {function}({subject}, start, end).",
            )
        if function == SPENT and getattr(arguments[0], "function", INDEX) != INDEX:
            raise self.error(
                f"{SPENT} takes the name of a cost",
                f"Write {SPENT}({ALL}), or add totals, as in {SPENT}(a) + {SPENT}(b).",
            )

    def choice(self) -> Expression:
        """What follows `if`."""
        self.take()
        arguments = [self.either()]
        while self.next.text == "," and len(arguments) < 3:
            self.take()
            arguments.append(self.sum())
        if len(arguments) < 3 or self.next.text == ",":
            raise self.error("if takes a condition and two values", advice.IF)
        self.close("(")
        return Call("if", tuple(arguments))

    def either(self) -> Expression:
        options = [[self.test()]]
        while self.next.text in ("and", "or"):
            if self.take().text == "or":
                options.append([])
            options[-1].append(self.test())
        return joined("or", [joined("and", each) for each in options])

    def test(self) -> Expression:
        if self.encloses_condition():
            self.nesting += 1
            if self.nesting > MAX_NESTING:
                raise InputError(_TOO_DEEP)
            self.take()
            inner = self.either()
            self.close("(")
            self.nesting -= 1
            return inner
        left, tests = self.sum(), list[Expression]()
        while self.next.text in _RELATIONS:
            relation, right = self.take().text, self.sum()
            tests.append(Call("==" if relation == "=" else relation, (left, right)))
            left = right
        if not tests:
            raise self.error("the condition compares nothing", advice.IF)
        return joined("and", tests)

    def encloses_condition(self) -> bool:
        """Whether a bracket opens here that holds a condition, and not the start of a sum."""
        if self.next.text != "(":
            return False
        depth = 0
        for place in range(self.position, len(self.tokens) - 1):
            text = self.tokens[place].text
            depth += (text in _BRACKETS) - (text in _BRACKETS.values())
            if not depth:
                return self.tokens[place + 1].text in ("and", "or", ",", ")")
        return False

    def member(self, family: str) -> Expression:
        """Subscripts are read from the text, since a member such as 0_4 is not one token."""
        arguments: list[Expression] = [Name(family)]
        while self.take().text != "]":
            start = self.next.start
            while self.next.text not in (",", "]", ""):
                self.take()
            if self.next.kind == "end":
                raise self.error('"[" is not closed', 'Add the missing "]".')
            if not (match := _SUBSCRIPT.fullmatch(self.text[start : self.next.start].strip())):
                raise self.error(
                    "cannot read a subscript",
                    "Write a member, an index, or an index and a whole number, like I[age - 1]. "
                    f"To multiply, write {printable(family)}*[...].",
                )
            word, sign, shift = match.groups()
            if word == TIME and sign:
                raise self.error(*advice.DELAYS)
            shifted = Call("+", (Name(word), Number(float(sign + shift)))) if sign else None
            arguments.append(shifted or Name(word))
        return Call(INDEX, tuple(arguments))

    def over_groups(self) -> Expression:
        """What follows `sum`. With several groups, it is a sum of sums."""
        self.take()
        ranges: list[tuple[Name, Name]] = []
        while self.ahead(2)[1:] == ["in"] and len(ranges) < MAX_NESTING:
            if self.ahead(4)[3:] != [","] or not self.subscripts:
                raise self.error("cannot read the sum", advice.SUMS)
            index, _, group, _ = (self.take().text for _ in range(4))
            ranges.append((Name(index), Name(group)))
        term = self.sum()
        self.close("(")
        for pair in reversed(ranges):
            term = Call(SUM, (*pair, term))
        return term

    def ahead(self, count: int) -> list[str]:
        return [token.text for token in self.tokens[self.position : self.position + count]]

    def not_a_function(self, name: str) -> InputError:
        if advice.is_fractional(self.text):
            return self.error(*advice.FRACTIONAL)
        if misuse := advice.misuse(name, self.ahead(3)):
            return self.error(*misuse)
        timed = bool(_NUMBER_IN_BRACKETS.match(self.text, self.next.start))
        return advice.UnknownCallError(name, near(self.text, self.next.start), timed=timed)

    def close(self, bracket: str) -> None:
        if self.next.text == _BRACKETS[bracket]:
            self.take()
            return
        if self.next.text in _RELATIONS:
            raise self.error(*advice.CONDITIONS)
        if self.next.kind != "end" and self.next.text not in _BRACKETS.values():
            self.finish()
        raise self.error(f'"{bracket}" is not closed', f'Add the missing "{_BRACKETS[bracket]}".')

    def finish(self) -> None:
        """Refuse whatever follows a complete formula."""
        token, previous = self.next, self.tokens[self.position - 1]
        if token.kind == "end":
            return
        if token.text in _BRACKETS.values():
            raise self.error(f'"{token.text}" closes nothing', "Remove it, or open it earlier.")
        if token.text == ",":
            raise self.error("unexpected comma", "Write numbers like 1234.5, with a decimal point.")
        if token.text in _RELATIONS:
            raise self.error(
                f'unexpected "{token.text}"',
                "Write only the right-hand side of an equation; limits go in [constraints].",
            )
        if advice.is_fractional(self.text):
            raise self.error(*advice.FRACTIONAL)
        if token.text in ("if", "and", "or"):
            raise self.error(*advice.CONDITIONS)
        if token.text == "mod" and self.tokens[self.position + 1].kind == "number":
            raise self.error(*advice.REMAINDERS)
        if previous.kind == "number" and (number := advice.one_number(self.text, previous.start)):
            raise self.error(*number)
        raise self.error(
            f'a "*" is missing between {quoted(previous.text)} and {quoted(token.text)}',
            f"Write {printable(previous.text)}*{printable(token.text)}.",
        )
