"""The tables in tests/reference, by model and then by strategy."""

import csv
from pathlib import Path

TABLES = {
    path.stem: {row["controls"]: row for row in csv.DictReader(path.read_text().splitlines())}
    for path in sorted((Path(__file__).parents[1] / "reference").glob("*.csv"))
}
