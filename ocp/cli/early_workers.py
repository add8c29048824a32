"""Starting a command's worker processes before its arguments are parsed.

They then load the numerical libraries while this process loads the parser and reads the model.
"""

from __future__ import annotations

from collections.abc import Sequence

COMMANDS = ("run", "budget", "uncertainty", "scan")
# With these, a command starts no local process.
NONE_NEEDED = {"-h", "--help", "--scheduler"}
MODULES = ("ocp.analysis.ranking.strategies", "scipy.integrate")


def start_workers(arguments: Sequence[str]) -> None:
    """Call this within `keeping_processes`. It leaves any fault in the arguments to the parser."""
    words = [word for each in arguments for word in each.split("=", 1)]
    if len(words) < 2 or words[0] not in COMMANDS or NONE_NEEDED.intersection(words):
        return
    asked = [after for word, after in zip(words, [*words[1:], ""], strict=True) if word == "--jobs"]
    if all(each.isdecimal() and len(each) < 6 and int(each) for each in asked):
        from ocp.parallel.workers import Workers

        with Workers(int(asked[-1]) if asked else None) as workers:
            workers.prepare(*MODULES)
