"""The `ocp` command: options in, one library call, and the result's document out.

A command is a function in app.py. It takes its shared options from options.py, and hands its call
to an `Output`. It imports its analysis only in its body, so that `ocp --help` stays quick. Bad
input raises InputError, which entry.py turns into exit status 2.
"""

from ocp.cli.entry import execute, main

__all__ = ["execute", "main"]
