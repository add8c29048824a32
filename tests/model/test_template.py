from pathlib import Path

import pytest

from ocp.model.loading import bundled, load, loads
from ocp.model.template import new_file_text

PROBLEMS = sorted((Path(__file__).parents[2] / "examples" / "problems").glob("*.toml"))
SOURCES = [name for name, _, _ in bundled()] + [str(path) for path in PROBLEMS]


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: Path(source).stem)
def test_shipped_files_load_and_copy_exactly(source):
    model = load(source)
    assert loads(new_file_text("copy", source), name=model.name) == model


def test_a_copy_has_a_table_for_each_pulse(tmp_path):
    path = tmp_path / "rounds.toml"
    path.write_text("""
        start_date = 2024-01-01
        time_unit = "day"
        horizon = 90
        groups = { place = 2 }
        initial = { "x[place]" = 1 }
        equations = { "x[place]" = 0 }
        [pulses]
        once = { at = 5, x_1 = "x_1/2" }
        listed = { at = [2024-02-01, "30 + 4", 2024-03-01T12:00:00], x_2 = "x_2/2" }
        "each[place]" = { every = 7, first = 2024-01-15, "x[place]" = "x[place]/2" }
    """)
    text = new_file_text("copy", path)
    assert loads(text, name="rounds") == load(path)
    assert "[pulses.listed]\nat = [2024-02-01, " in text
    assert '[pulses."each[place]"]\nevery = 7\nfirst = 2024-01-15\n' in text


def test_template_keeps_any_name_as_text():
    model = loads(new_file_text('a "b" \\ {c}'))
    assert model.title == 'a "b" \\ {c}'
