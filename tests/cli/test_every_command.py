"""What holds for every command: it loses and leaks nothing, and Python gives the same."""

import inspect
import io
import json
import re
import shutil
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer
from matplotlib.text import Text

import ocp
from ocp.cli import execute
from ocp.cli.app import app
from ocp.report.figures import canvas

PRIVATE = "dr-okafor"  # a folder's name
OBSERVED = [0.121713, 0.143727, 0.172731, 0.199747]
SIS = (Path(__file__).parents[1] / "support/sis.toml").read_text(encoding="utf-8")
INPUTS = {
    "base.toml": 'title = "Café"\n' + SIS.replace("[parameters]", "[parameters]\nspare = 1"),
    "sis.toml": """
        model = "base.toml"
        [uncertainty]
        beta = { distribution = "uniform", min = 1.5, max = 2.5 }
        [data]
        seen = { file = "seen.csv", value = "I", noise = "normal" }
        [fit]
        beta = {}
    """,
    "seen.csv": "t,seen\n" + "".join(f"{(i + 1) / 4},{y}\n" for i, y in enumerate(OBSERVED)),
    "table.csv": "strategy,cost,effect\nCafé,0,0\nB,1,2\n",
    "u.csv": "t,u\n0,0.5\n1,0.5\n",
    "wrong.toml": '[adjoints]\nS = "costate_S"\nI = "-1"',
}
# For each command, the arguments of its function in Python. Its flags follow from them.
CALLS = {
    "run": {"wtp": 1, "jobs": 1, "starts": 1, "sweep": False},
    "solve": {"controls": "u", "tol": 1e-6, "starts": 2, "seed": 3},
    "simulate": {"schedule": "u.csv"},
    "check": {"controls_file": "u.csv", "adjoints": "wrong.toml", "starts": 1},
    "derive": {},
    "r0": {"vary": "beta=0.5:2", "points": 3, "jobs": 1, "solve": True},
    "fit": {"starts": 1, "seed": 2},
    "icer": {"wtp": 1},
    "budget": {"points": 2, "jobs": 1, "starts": 1},
    "uncertainty": {"samples": 3, "wtp": 1, "jobs": 1, "starts": 1},
    "scan": {"vary": "beta=1.5:2.5", "points": 2, "jobs": 1, "starts": 1},
    "robust": {"samples": 2, "test_samples": 2, "jobs": 1, "starts": 1},
}
COMMANDS = typer.main.get_command(app).commands
# A flag's twin is the argument of the same name, but for these.
RENAMED = {
    "source": "model",
    "table": "path",
    "no_sweep": "sweep",
    "control": "controls",
    "ipopt_option": "ipopt_options",
    "simulate controls_file": "schedule",
}
# --set is `with_values`, and --out is `save`. The rest choose what is printed.
NOT_ARGUMENTS = {"changes", "out", "no_report", "json", "verbose", "form"}
# Values that a command must refuse, if it has the flag.
BAD = {
    "tol": 0.5,
    "starts": 0,
    "seed": -1,
    "time_limit": 0,
    "jobs": 0,
    "wtp": -1,
    "samples": 0,
    "test_samples": -1,
    "points": 0,
    "controls": "v",
    "cost": "price",
    "burden": "deaths",
    "gain": "qalys",
    "vary": "bta=1:2",
    "method": "guess",
    "nlp_solver": "snopt",
    "schedule": "table.csv",
    "controls_file": "table.csv",
    "adjoints": "missing.toml",
    "max_excess": -1,
    "sweep_steps": 0,
    "sweep_damping": 2,
    "sweep_tolerance": -1,
    "sweep_iterations": 0,
    "period": -1,
    "decimal": ";",
}


def flags(command):
    """The command's flags, by the name of each one's twin."""
    params = (each for each in COMMANDS[command].params if each.name not in NOT_ARGUMENTS)
    params = (each for each in params if not each.hidden)  # which is there only to be refused
    return {RENAMED.get(f"{command} {p.name}", RENAMED.get(p.name, p.name)): p for p in params}


def subject(command, folder):
    return folder / ("table.csv" if command == "icer" else "sis.toml")


def arguments(command, folder, **changes):
    """The function's arguments, with each file named by its whole path."""
    given = CALLS[command] | changes
    return {name: folder / each if str(each) in INPUTS else each for name, each in given.items()}


def typed(command, folder, *more, **changes):
    """The exit status, output and warnings of the command that is the twin of `called`."""
    words = [command, str(subject(command, folder)), *map(str, more), "--json"]
    for name, value in arguments(command, folder, **changes).items():
        flag = flags(command)[name].opts[0]
        words.append(flag if isinstance(value, bool) else f"{flag}={value}")
    with (
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        status = execute(words)
    warned = {*re.findall("^Warning: (.*)", err.getvalue(), re.MULTILINE)}
    warned |= {str(each.message) for each in caught}
    return SimpleNamespace(status=status, printed=json.loads(out.getvalue()), warned=warned)


def called(command, folder, **changes):
    return getattr(ocp, command)(subject(command, folder), **arguments(command, folder, **changes))


def files(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def figure_text(figure, stem):
    """Stands in for a figure's files: it is quick, and can be searched."""
    text = "\n".join(each.get_text() for each in figure.findobj(Text)).encode()
    return {f"{stem}.png": text, f"{stem}.pdf": text}


def project(folder):
    folder.mkdir(parents=True)
    for name, text in INPUTS.items():  # a guessed encoding gives a note that names the file
        (folder / name).write_text(text, encoding="cp1252")
    return folder


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    root = tmp_path_factory.mktemp("commands")
    with pytest.MonkeyPatch.context() as patch, chdir(root):
        patch.setattr(canvas, "figure_files", figure_text)
        patch.setenv("XDG_CACHE_HOME", str(root / "cache"))
        yield project(root / PRIVATE)


@pytest.fixture(scope="module", params=CALLS)
def done(request, home):
    """A command and its twin, each of which has written a directory."""
    command = request.param
    out, saved = home.parent / command, home.parent / f"{command}-saved"
    ran = typed(command, home, "--out", out)
    assert ran.status == (command == "check"), ran.printed
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = called(command, home)
        result.save(saved, jobs=1)
    warned = {str(each.message) for each in caught}
    return SimpleNamespace(
        command=command, ran=ran, out=out, result=result, saved=saved, warned=warned
    )


def test_every_command_is_tried():
    assert set(CALLS) == set(COMMANDS) - {"list", "new"}


@pytest.mark.parametrize("command", CALLS)
def test_each_flag_has_its_twin_with_the_same_default(command):
    twins = inspect.signature(getattr(ocp, command)).parameters
    assert set(twins) - {"progress", "checkpoint"} == set(flags(command))
    for name, flag in flags(command).items():
        if not flag.required and not flag.is_flag:
            assert twins[name].default == flag.default, name


def timeless(document):
    if isinstance(document, dict):
        return {key: timeless(each) for key, each in document.items() if key != "seconds"}
    return list(map(timeless, document)) if isinstance(document, list) else document


def test_python_saves_what_the_command_writes(done):
    written = {n: text for n, text in files(done.out).items() if not n.startswith(("saved-", "."))}
    saved = {name: text for name, text in files(done.saved).items() if not name.startswith(".")}
    assert saved.keys() == written.keys()
    for name, content in written.items():
        if name.endswith(".json"):
            assert timeless(json.loads(saved[name])) == timeless(json.loads(content))
        else:
            assert saved[name] == content, name


def test_python_warns_of_what_the_command_does(done):
    held = [json.loads(text) for name, text in files(done.saved).items() if name.endswith(".json")]
    fields = {each for d in held for each in (*d.get("notes", ()), *d.get("warnings", ()))}
    assert done.ran.warned <= done.warned | fields | set(getattr(done.result, "notes", ()))


@pytest.mark.slow
@pytest.mark.parametrize("command", CALLS)
def test_python_refuses_what_the_command_does(command, home):
    for name in sorted(flags(command).keys() & BAD):
        text, value = (
            ("v=1", {"v": 1}) if (command, name) == ("r0", "controls") else [BAD[name]] * 2
        )
        ran = typed(command, home, **{name: text})
        assert ran.status == 2, name
        with pytest.raises(ocp.InputError) as refusal:
            called(command, home, **{name: value})
        # The parser names a flag in its own words.
        if flags(command)[name].opts[0] not in ran.printed["error"]:
            assert ran.printed["error"] == str(refusal.value)


@pytest.mark.parametrize("command", CALLS)
@pytest.mark.parametrize("text", [None, "horizon = 1\n[initial]\nx = 1\n[equations]\nx = 'y'"])
def test_python_refuses_a_file_in_the_same_words(command, text, tmp_path):
    if text:
        subject(command, tmp_path).write_text(text)
    ran = typed(command, tmp_path)
    with pytest.raises(ocp.InputError) as refusal:
        called(command, tmp_path)
    assert (ran.status, ran.printed["error"]) == (2, str(refusal.value))


def test_results_name_no_folder_and_only_a_fit_holds_the_data(done):
    for name, content in (files(done.out) | files(done.saved)).items():
        assert PRIVATE.encode() not in content, name
        assert done.out.parent.name.encode() not in content, name
    everything = b"".join(files(done.out).values())
    assert [str(y).encode() in everything for y in OBSERVED] == [done.command == "fit"] * 4


def test_another_model_s_results_are_kept(done, home, tmp_path, monkeypatch):
    other = project(tmp_path / "other")
    for name, old, new in [("base.toml", "S = 0.9", "S = 0.8"), ("table.csv", "1,2", "1,3")]:
        (other / name).write_text(INPUTS[name].replace(old, new), encoding="utf-8")
    before = files(done.out)
    # No solver may start: the refusal comes before the work.
    monkeypatch.setattr("ocp.cli.terminal._activity", None)
    ran = typed(done.command, other, "--out", done.out)
    assert ran.status == 2
    assert re.search("another (model|table)", ran.printed["error"])
    assert files(done.out) == before


def test_a_rerun_replaces_its_own_files_also_those_of_version_0_1_0(done, tmp_path):
    out = shutil.copytree(done.saved, tmp_path / "out")
    manifest = json.loads((out / ".ocp-files.json").read_bytes())
    (out / ".ocp-files.json").write_text(json.dumps({"files": manifest["files"]}))
    done.result.save(out, jobs=1)
    assert json.loads((out / ".ocp-files.json").read_bytes())["subjects"]


def test_load_results_says_whose_results_it_was_given(done, tmp_path):
    (tmp_path / "printed.json").write_text(json.dumps(done.ran.printed))
    places = [tmp_path / "printed.json"]
    if done.command == "run":
        assert ocp.load_results(done.out).frontier == done.result.frontier
    elif stored := list(done.out.glob("[!.]*.json")):
        places += [done.out, *stored]
    for place in places:
        with pytest.raises(ocp.InputError, match=f"`ocp {done.command}( --json)?`.*json.load"):
            ocp.load_results(place)


def test_a_derivation_gives_the_text_of_either_format(home, cli):
    derivation = called("derive", home)
    for form, text in (("text", derivation.to_text()), ("latex", derivation.to_latex())):
        assert cli(["derive", subject("derive", home), "--format", form])[0] == text
