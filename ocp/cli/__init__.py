"""The `ocp` command: arguments in, library call, rendering out.

A command is a function in a module of its own, listed in app.py. It takes its shared options
from options.py, prints through terminal.py, and imports numpy, casadi and matplotlib only in its
body, so that `ocp --help` stays quick. It raises InputError for bad input (exit status 2), and
`typer.Exit(1)` when a solve was not verified or a check found a fault.
"""

from ocp.cli.entry import execute, main

__all__ = ["execute", "main"]
