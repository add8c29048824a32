"""From the process's arguments to its exit status."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from ocp.cli import terminal
from ocp.errors import InputError, OcpError

NOT_VERIFIED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
# Seconds that a command gets to tidy up after Ctrl-C. Native code can swallow the interrupt.
GRACE = 1.5


def main() -> NoReturn:
    _own_the_process()
    sys.exit(execute(sys.argv[1:]))


def execute(arguments: Sequence[str]) -> int:
    """Run one command in this process, and return its exit status."""
    with _interruptible() as interrupted:
        try:
            status = _dispatch(list(arguments))
        except BaseException as error:
            # CasADi turns an interrupt into errors of other types.
            if not (interrupted.is_set() or isinstance(error, KeyboardInterrupt)):
                raise
            status = INTERRUPTED
    if interrupted.is_set() or status == INTERRUPTED:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return status


def _dispatch(arguments: list[str]) -> int:
    from ocp.cli.app import app

    try:
        app(args=arguments or ["--help"], prog_name="ocp")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except OcpError as error:
        terminal.complain(str(error))
        if "--json" in arguments:
            terminal.print_json({"error": str(error)})
        return BAD_INPUT if isinstance(error, InputError) else NOT_VERIFIED
    return 0


def _own_the_process() -> None:
    from ocp.analysis.workers import ONE_THREAD

    # The workers' setting, made before numpy loads, so that --jobs 1 computes the same bits.
    os.environ.update(ONE_THREAD)
    warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Greek name must not crash a legacy console
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def _interruptible() -> Iterator[threading.Event]:
    """Make Ctrl-C final: the process ends within GRACE even if the exception is swallowed."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return
    deadline = threading.Timer(GRACE, _abort)
    deadline.daemon = True

    def interrupt(*_: object) -> None:
        if not interrupted.is_set():
            interrupted.set()
            deadline.start()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupted
    finally:
        deadline.cancel()
        signal.signal(signal.SIGINT, previous)


def _abort() -> None:
    show_cursor = b"\x1b[?25h\n" if os.isatty(2) else b""
    os.write(2, show_cursor + b"Interrupted.\n")
    os._exit(INTERRUPTED)
