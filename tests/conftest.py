import json
import os
import signal

import pytest

from ocp.cli import execute

# BLAS threads only slow matrices this small, and would fight with the tests' own workers.
# `ocp.cli` loads no numerical library, so this is still in time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def ctrl_c():
    """SIGINT raises KeyboardInterrupt, even in a background job, which starts with it ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs a command in `tmp_path`, checks its exit status, and returns its output and errors.

    The command is a line or a list of arguments. With --json, the output is parsed, strictly.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(command, status=0):
        arguments = command.split() if isinstance(command, str) else list(map(str, command))
        code = execute(arguments)
        out, err = capfd.readouterr()
        assert code == status, (arguments, out, err)
        return (json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else out), err

    return run
