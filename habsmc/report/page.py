"""The report of one hazard: one HTML file that needs no network."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.dormancy import DORMANT_YEARS
from habsmc.advice.hazards import Caution
from habsmc.advice.levels import ADVICE
from habsmc.report import answer, trust
from habsmc.report.cautions import cautions
from habsmc.report.cells_section import CellsSection
from habsmc.report.outlook import Outlook
from habsmc.report.record import RecordPart
from habsmc.report.templating import template
from habsmc.report.toxin_section import ToxinSection
from habsmc.study.series import CELLS, TOXIN, SeriesKind


class Section(Protocol):
    """What one kind of series adds to a report."""

    @property
    def outlook(self) -> Outlook:
        """Its forecast at each site."""

    @property
    def checks(self) -> list[trust.Check]:
        """Whether that forecast can be trusted."""

    def context(self) -> dict[str, Any]:
        """Return the values that its templates use."""


# Each is made from the hazard's decisions, and the scores of the series' backtest if there has been one.
SECTIONS: dict[SeriesKind, Callable[[Decisions, pd.DataFrame | None], Section]] = {
    CELLS: CellsSection,
    TOXIN: ToxinSection,
}
# What the templates find where a series is absent.
NO_SECTION: dict[str, Any] = {"cells": False, "parameters": {}, "skill": [], "frames": {}, "toxin": None}


@dataclass(frozen=True, eq=False)
class Report:
    """The page for a hazard's decisions.

    previous         the closures table that was last issued
    scores           a backtest's scores table for each series that has one
    records          the `track_record` of each series
    record_cautions  what the record of earlier advice gives cause for
    """

    decisions: Decisions
    title: str
    previous: pd.DataFrame | None = None
    scores: Mapping[SeriesKind, pd.DataFrame | None] = field(default_factory=dict)
    records: Mapping[SeriesKind, pd.DataFrame] = field(default_factory=dict)
    record_cautions: Sequence[Caution] = ()

    @cached_property
    def _sections(self) -> dict[SeriesKind, Section]:
        return {
            kind: SECTIONS[kind](self.decisions, self.scores.get(kind)) for kind in self.decisions.forecasts
        }

    @cached_property
    def _records(self) -> dict[SeriesKind, RecordPart]:
        return {kind: RecordPart(record, kind.test) for kind, record in self.records.items() if len(record)}

    @cached_property
    def checks(self) -> list[trust.Check]:
        """The checks of each series, toxin first. Beside toxin, each names its series."""
        found = []
        for kind, section in reversed(self._sections.items()):
            own = section.checks + ([self._records[kind].check] if kind in self._records else [])
            if TOXIN in self._sections:
                word = kind.name.removesuffix("s").capitalize()
                own = [replace(check, subject=f"{word} {check.subject.lower()}") for check in own]
            found += own
        return found

    @cached_property
    def cautions(self) -> list[Caution]:
        return [*self.record_cautions, *cautions(self.decisions)]

    def render(self, notices: Sequence[str] = ()) -> str:
        """Return the page as text, to be saved as UTF-8. `notices` go at the top, with the cautions."""
        decisions, closures, context = self.decisions, self.decisions.closures, dict(NO_SECTION)
        for section in self._sections.values():
            context |= section.context()
        outlook, in_use = next(iter(self._sections.values())).outlook, answer.in_use(closures)
        return template("page.html").render(
            context,
            outlook=outlook,
            title=self.title,
            origin=closures["origin"].iloc[0],
            until=closures["until"].iloc[0],
            noun=outlook.noun,
            choices=decisions.study.forecast,
            headline=answer.headline(closures, outlook.noun),
            changes=answer.changes(closures, self.previous, outlook.noun),
            cautions=[*notices, *(caution.text for caution in self.cautions)],
            checks=self.checks,
            closures=in_use.to_dict("records"),
            advised={kind: in_use.loc[in_use["advice"] == kind, "zone"].tolist() for kind in ADVICE},
            dormant=closures[closures["dormant"]].to_dict("records"),
            dormant_sentence=answer.dormant_sentence(closures, outlook.noun),
            dormant_years=DORMANT_YEARS,
            records=[record.context() for record in reversed(self._records.values())],
            notes=decisions.study.notes,
            seed=outlook.forecast.seed,
        )
