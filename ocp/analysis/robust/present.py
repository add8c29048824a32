"""A robust schedule as its JSON, document and files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.robust import findings
from ocp.analysis.robust.figures import (
    plot_draws,
    plot_schedules,
    plot_test,
)
from ocp.analysis.robust.result import RobustData
from ocp.analysis.single import present
from ocp.analysis.single.shared import Paged, chart_section
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.problem.answer import usable
from ocp.report.columns import Where
from ocp.report.document import Block, Document, Section, aside

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COMMAND = "robust"
SCHEDULE, DRAWS, TRIALS = "robust-schedule.csv", "robust-draws.csv", "robust-test.csv"


@dataclass(frozen=True, eq=False)
class Robust(Paged, RobustData):
    """The result of `robust`. Its figure is the robust schedule beside the nominal one."""

    _command = COMMAND
    _page = "robust.html"
    _anchors = ("schedule", "test", "draws", "evidence")
    _csv = FrozenMap({SCHEDULE: "trajectory", DRAWS: "draws", TRIALS: "test"})

    def _versions(self) -> Mapping[str, str]:
        return self.versions

    def _fields(self) -> Mapping[str, Any]:
        test = self.out_of_sample
        tested = {n: each for n, each in vars(test).items() if n != "trials"} if test else {}
        return {
            **super()._fields(),
            "samples": self.samples,
            "seed": self.seed,
            "out_of_sample": test and tested | {"seen": 0},
            "nominal": {"status": self.nominal.status, "objective": self.nominal.objective},
            "notes": findings.cautions(self),
            "resumed": self.resumed,
        }

    def _tables(self) -> Tables:
        return {
            **super()._tables(),
            "draws": partial(findings.draw_table, self),
            "test": partial(findings.trial_table, self),
        }

    def _as_document(self) -> Document:
        return self._paged(
            f"One schedule for {self.samples} draws (seed {self.seed}).",
            findings=findings.findings(self),
            cautions=findings.cautions(self),
            sections=[
                *(_sections(self) if usable(self) else ()),
                Section(
                    "evidence",
                    "Evidence",
                    [present.evidence_list(self)],
                    where=Where.PAGE,
                    folded=True,
                ),
                present.history_section(self, "The solver's rounds"),
            ],
        )

    def _data_files(self) -> Files:
        files = {}
        if usable(self):
            files[SCHEDULE] = present.trajectory_csv(self)
            files[DRAWS] = findings.draw_table(self).csv()
        if self.out_of_sample:
            files[TRIALS] = findings.trial_table(self).csv()
        return files

    def _ending(self, directory: Path | None) -> Ending:
        return super()._ending(directory)._replace(warnings=())  # which are among its cautions

    def _figure(self, names: Sequence[str] = ()) -> Figure:
        return plot_schedules(self, names)


def _sections(result: RobustData) -> list[Section]:
    section = partial(chart_section, COMMAND)
    schedule = section(
        "schedule",
        "The schedule",
        partial(plot_schedules, result),
        "The robust schedule is the best on average over the draws. The nominal one is the best "
        "at the model's own values.",
        *present.schedule(result),
    )
    test = section(
        "test",
        "Out of sample",
        partial(plot_test, result),
        "Each schedule is carried out unchanged in each fresh draw. A negative loss is bought by "
        "breaking a constraint.",
        findings.comparison_table(result),
        aside(
            "Perfect knowledge optimises each draw for itself. No schedule that meets that draw's "
            "constraints does better. Standard errors treat the draws as independent."
        ),
    )
    limits: list[Block] = [
        present.constraint_table(result),
        aside("Slack is the least in any draw, and the shadow price is that of the mean."),
    ]
    draws = section(
        "draws",
        "The draws",
        partial(plot_draws, result),
        "The states under the robust schedule, in each draw that it was optimised for. If the "
        "states are many, only those at the nominal values are drawn.",
        *(limits if result.constraints else []),
    )
    tested = result.out_of_sample is not None and result.out_of_sample.tested
    return [schedule, test, draws] if tested else [schedule, draws]
