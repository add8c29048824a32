import pytest
from small_models import RIVAL_LEVERS

import ocp


@pytest.fixture(scope="session")
def levers():
    return ocp.loads(RIVAL_LEVERS, name="levers.toml")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory that holds levers.toml, and a cache of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "levers.toml").write_text(RIVAL_LEVERS)
    return tmp_path
