"""Checks of what a Python program passes in, so that a wrong type is an InputError."""

from __future__ import annotations

import os
from numbers import Integral, Real
from pathlib import Path

from ocp.errors import InputError


def wrong_type(name: str, wanted: str, value: object) -> InputError:
    given = "None" if value is None else f"a value of type {type(value).__name__}"
    return InputError(f"{name} must be {wanted}, not {given}.")


def as_path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise wrong_type(name, "a path", value)
    return Path(value)


def as_number(name: str, value: object) -> float:
    if not isinstance(value, Real) or isinstance(value, bool):
        raise wrong_type(name, "a number", value)
    return float(value)


def as_count(name: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, Integral) and least <= int(value) <= (most or int(value)):
        return int(value)
    allowed = f"from {least} to {most:,}" if most else f"from {least} up"
    raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")


def check_texts(**options: object) -> None:
    """Each option is text, or None."""
    for name, value in options.items():
        if value is not None and not isinstance(value, str):
            raise wrong_type(name, "text", value)
