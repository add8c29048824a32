"""Read TOML as people write it: curly quotes, Greek keys, typographic minus signs."""

from __future__ import annotations

import re
import tomllib
from typing import Any, TypeAlias

from ocp.common.limits import MAX_MODEL_BYTES, MAX_NESTING
from ocp.common.suggest import printable, quoted
from ocp.errors import InputError
from ocp.expr.advice import FRACTIONAL, is_fractional
from ocp.expr.parser import parse
from ocp.expr.tokens import DASHES, DOTS, INVISIBLE, as_meant

Document: TypeAlias = dict[str, Any]

_CURLY = "“”„‟″«»"
_AFTER_VALUE = r"(?=[^\S\n]*(?:$|[#,=\]}]))"
# Comments and proper strings come first, so that nothing inside them is touched.
_PIECE = re.compile(
    rf"""(?P<kept>\#.*|"{{3}}(?s:\\.?+|[^\\])*?(?:"{{3,5}}|\Z)|'{{3}}(?s:.)*?(?:'{{3,5}}|\Z)
        |"(?:\\.|[^"\\\n])*+"(?=[^\S\n]*(?:$|[\#,=.\]}}]))|'[^'\n]*+')
    |["{_CURLY}](?P<double>[^\n]*?)["{_CURLY}]{_AFTER_VALUE}
    |[‘’‚'](?P<single>[^\n]*?)[‘’']{_AFTER_VALUE}
    |(?P<unclosed>["'‘’‚{_CURLY}].*)
    |(?P<family>[\w\u0300-\u036f]++\[[\w ,]*+\])(?=[^\S\n]*=)
    |(?P<point>(?<![\w.])0[{DOTS}](?=[0-9]))
    |(?P<word>[\w\u0300-\u036f∆-]++)(?P<key>(?=[^\S\n]*=))?
    |(?P<dash>[{DASHES}])|(?P<space>[^\S\n\t ]|[{INVISIBLE}])""",
    re.VERBOSE | re.MULTILINE,
)
# A backslash that is text: one that begins LaTeX, as in "\nu*S", which TOML would take for a line
# break and u*S; or any that is no escape in TOML 1.0, since TOML 1.1 would take the \e of \eta.
_LATEX = "bar|beta|frac|nabla|nu|rho|right|rightarrow|tau|text[a-z]*|theta|tilde|times"
_BACKSLASH = re.compile(
    rf"""\\(?:(?!(?:{_LATEX})(?![A-Za-z0-9]))
        (?P<escape>[\\"bfnrt]|u[0-9A-Fa-f]{{4}}|U[0-9A-Fa-f]{{8}}|[ \t]*\n))?""",
    re.VERBOSE,
)
# The lines round a model that is copied from Markdown.
_FENCE = re.compile(r"\A```[a-zA-Z]*+[ \t]*+$|^```\s*+\Z", re.MULTILINE)
_DOTTED_KEY = re.compile(rf"""(?:\.[\w"' \t-]++){{{MAX_NESTING}}}""")
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")


def parse_toml(text: str, origin: str) -> Document:
    if len(text) > MAX_MODEL_BYTES:
        raise InputError(
            f"{origin}: the text is larger than the limit of {MAX_MODEL_BYTES / 1e6:g} MB. "
            "Keep long data in a time-series file."
        )
    too_deep = InputError(f"{origin}: tables or lists are nested too deeply. Flatten them.")
    if _DOTTED_KEY.search(text):  # tomllib takes quadratic time and memory on these
        raise too_deep
    text = _PIECE.sub(_strict_toml, _FENCE.sub("", text.replace("\r\n", "\n")))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _explained(str(error), text, origin) from None
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise InputError(f"{origin}: a number has too many digits. Write it like 1e6.") from None
    if _depth_exceeds(document, MAX_NESTING):
        raise too_deep
    return document


def _strict_toml(match: re.Match[str]) -> str:
    """One piece of text as strict TOML. Valid TOML is unchanged, except that LaTeX is escaped."""
    if match["kept"] and match["kept"].startswith('"'):
        return _BACKSLASH.sub(lambda each: each[0] if each["escape"] else r"\\", match["kept"])
    inner = match["double"] if match["double"] is not None else match["single"]
    if inner is not None:
        return '"' + inner.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if match["point"]:
        return "0."
    if match["family"]:
        return f'"{match["family"]}"'
    if match["key"] is not None and not match["word"].isascii():
        return f'"{match["word"]}"'
    if match["space"]:
        return "" if match["space"] in INVISIBLE else " "
    return "-" if match["dash"] else match[0]


def _depth_exceeds(document: Document, limit: int) -> bool:
    level: list[Any] = [document]
    for _ in range(limit):
        groups = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for group in groups for item in group if isinstance(item, dict | list)]
    return bool(level)


def _explained(message: str, text: str, origin: str) -> InputError:
    """tomllib's error, with the entry and the likely fix."""
    lines = text.rstrip().split("\n")
    position = _POSITION.search(message)
    number = min(int(position[1]), len(lines)) if position and position[1] else len(lines)
    # A Greek key is shown as it was typed, without the quotes that _strict_toml added.
    line = re.sub(r'^"(\w+)"', r"\1", lines[number - 1].strip())
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    headers = (re.match(r"\s*(\[[\w. ]+\])\s*(#|$)", each) for each in reversed(lines[:number]))
    table = next((header[1] for header in headers if header), "")
    entry = printable(f"{table} {key if equals else ''}".strip())
    cause = _POSITION.sub("", message)
    if cause.startswith("Cannot declare"):
        problem = "this table appears twice. Put its entries under one heading."
    elif cause.startswith(("Cannot overwrite", "Duplicate")):
        problem = "duplicate name: it is defined twice. Remove or rename one of them."
    else:
        advice = _advice(key, equals, value)
        problem = f"cannot read {quoted(line)} ({printable(cause)}). {advice}"
    return InputError(f"{origin}, line {number}{', ' if entry else ''}{entry}: {problem}")


def _advice(key: str, equals: str, value: str) -> str:
    if not equals:
        return "Each line is name = value, a [table] heading, or a comment after #."
    if is_fractional(key):
        return f"{FRACTIONAL[0].capitalize()}. {FRACTIONAL[1]}"
    if derivative := re.fullmatch(r"d(\w+)\s*/\s*dt|(\w+)\s*['′’]", key):
        return f"Name an equation after its state alone: {derivative[1] or derivative[2]} = ..."
    if start := re.fullmatch(r"(\w+)\(0\)", key):
        return f"Name an initial value after its state alone: {start[1]} = ..."
    if not re.fullmatch(r"""[\w-]+|".*"|'.*'""", key):
        return "Use letters, digits and _ in a name, or put it in quotes."
    if not value:
        return "Give a value after the = sign."
    if "\\" in value:
        return "Write paths with /, and formulas without LaTeX's backslashes."
    if re.fullmatch(r"[-+]?\d[\d. ]*(,\d+)+(\.\d*)?", value):
        return "Write numbers like 1234.5, with a decimal point and no commas."
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.|0\d[\d.]*)", value):
        return "Write numbers like 0.5 or 5, with a digit on each side of any point."
    if re.fullmatch(r"[\d.]+ ?%", value):
        return "Write a percentage as a fraction, such as 0.05."
    if re.match(r"[-+\d.eE]+\s*[;%]", value):
        return "End a line without a semicolon, and start a comment with #."
    if value[0] in "{[":
        return 'Write a list as ["a", "b"], and a table on one line as { min = 0, label = "text" }.'
    if value[0] in "\"'" + _CURLY:
        return "Close the quotes on the same line; use triple quotes for a longer formula."
    if value[0] in "+-.0123456789" and (fault := _fault(value)):
        return fault
    return f"Put formulas and text in quotes: {printable(key)} = {quoted(value.rstrip(';'))}"


def _fault(value: str) -> str:
    """What would still be wrong with a number if it were put in quotes."""
    try:
        parse(as_meant(value.rstrip(";")), subscripts=True)
    except InputError as error:
        return f"{str(error)[0].upper()}{str(error)[1:]} A formula goes in quotes."
    return ""
