"""Expression trees as formulas, in the grammar of the parser."""

from __future__ import annotations

from ocp.expr.tree import COMPARISONS, Call, Expression, Name, Number

_EITHER, _BOTH, _TEST, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(8)


def to_text(expression: Expression) -> str:
    """A formula that parses back to the same tree."""
    return _text(expression, _EITHER)


def _text(node: Expression, least: int) -> str:
    """The text of `node`, bracketed if it binds less tightly than `least`."""
    binding = _ATOM
    if isinstance(node, Name):
        text = node.name
    elif isinstance(node, Number):
        text = repr(float(node.value)).removesuffix(".0")
        binding = _SIGNED if text.startswith("-") else _ATOM
    else:
        first, *rest = node.arguments
        if node.function == "+":
            text, binding = _text(first, _PRODUCT) + "".join(map(_term, rest)), _SUM
        elif node.function in ("*", "/"):
            nested = node.function == "*" and isinstance(first, Call) and first.function == "*"
            factors = [_text(first, _SIGNED if nested else _PRODUCT)]
            factors += [_text(factor, _SIGNED) for factor in rest]
            text, binding = node.function.join(factors), _PRODUCT
        elif node.function in ("or", "and", *COMPARISONS):
            binding = {"or": _EITHER, "and": _BOTH}.get(node.function, _TEST)
            text = f" {node.function} ".join(_text(each, binding + 1) for each in node.arguments)
        elif node.function == "neg":
            text, binding = "-" + _text(first, _SIGNED), _SIGNED
        elif node.function == "^":
            text, binding = f"{_text(first, _ATOM)}^{_text(rest[0], _SIGNED)}", _POWER
        else:
            text = f"{node.function}({', '.join(map(to_text, node.arguments))})"
    return f"({text})" if binding < least else text


def _term(node: Expression) -> str:
    if isinstance(node, Call) and node.function == "neg":
        return " - " + _text(node.arguments[0], _PRODUCT)
    return " + " + _text(node, _PRODUCT)
