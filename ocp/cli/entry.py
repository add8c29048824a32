"""From the process's arguments to its exit status."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from ocp.cli import terminal
from ocp.errors import InputError, OcpError

NOT_VERIFIED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # 128 + SIGINT, as shells report it
# Seconds that a command gets to tidy up after Ctrl-C. Native code can swallow the interrupt.
GRACE = 1.5
DEBUG = "OCP_DEBUG"  # the environment variable that lets a traceback through


def main() -> NoReturn:
    # Before and after the command there is nothing to tidy, so Ctrl-C just ends the process.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    _set_up_process()
    sys.exit(execute(sys.argv[1:]))


def execute(arguments: Sequence[str]) -> int:
    """Run one command in this process, and return its exit status."""
    terminal.INTERRUPTION.advice = ""
    with _interruptible() as interrupted:
        try:
            status = _dispatch(list(arguments))
            sys.stdout.flush()  # here, where a failure can still be explained
        except BaseException as error:
            # CasADi turns an interrupt into errors of other types.
            if interrupted.is_set() or isinstance(error, KeyboardInterrupt):
                status = INTERRUPTED
            elif isinstance(error, BrokenPipeError):  # the reader closed the pipe, as `head` does
                os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
                status = NOT_VERIFIED
            elif isinstance(error, Exception) and not os.environ.get(DEBUG):
                _fail(_unforeseen(error), arguments)
                status = NOT_VERIFIED
            else:
                raise
    if interrupted.is_set() or status == INTERRUPTED:
        print(terminal.INTERRUPTION.message, file=sys.stderr)
        return INTERRUPTED
    return status


def _dispatch(arguments: list[str]) -> int:
    from ocp.cli.app import app
    from ocp.parallel.workers import keeping_processes

    try:
        with keeping_processes():
            app(args=arguments or ["--help"], prog_name="ocp")
    except SystemExit as stop:
        # A fault in the arguments, which the parser has already explained on standard error.
        if "--json" in arguments and (explain := getattr(stop.__context__, "format_message", None)):
            terminal.print_json({"error": explain()})
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except OcpError as error:
        _fail(str(error), arguments)
        return BAD_INPUT if isinstance(error, InputError) else NOT_VERIFIED
    return 0


def _fail(message: str, arguments: Sequence[str]) -> None:
    terminal.complain(message)
    if "--json" in arguments:
        with suppress(OSError):  # standard output may be what failed
            terminal.print_json({"error": message})


def _unforeseen(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory. Try fewer --jobs, or a looser --tol."
    if isinstance(error, OSError):
        return f"The system refused an operation: {error}"
    return (
        f"ocp stopped on a fault of its own ({type(error).__name__}: {error}). "
        f"To report it, send the model and the output of this command with {DEBUG}=1 set."
    )


def _set_up_process() -> None:
    from ocp.parallel.workers import ONE_THREAD

    # The workers' setting, made before numpy loads, so that --jobs 1 computes the same bits.
    os.environ.update(ONE_THREAD)
    # A notebook passes its own backend on to `!ocp`, and Matplotlib refuses one that it lacks.
    os.environ["MPLBACKEND"] = "agg"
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
    os.write(2, show_cursor + f"{terminal.INTERRUPTION.message}\n".encode())
    os._exit(INTERRUPTED)
