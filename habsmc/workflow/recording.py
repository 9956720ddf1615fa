"""A results folder's record: the advice that it has issued, and how that turned out."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice import vanished
from habsmc.advice.decisions import Decisions
from habsmc.advice.hazards import Caution
from habsmc.forecasting.backtest.track_record import Issue, track_record
from habsmc.forecasting.forecast import Forecast
from habsmc.io.saved.issued_folder import CHANCES, ISSUED, chances_table, keep_issue, read_issues
from habsmc.io.tables.csv_output import read_csv
from habsmc.report.cautions import vanished_cautions
from habsmc.report.wording import full_day
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import warn
from habsmc.study.fingerprints import model_digest, sites_digest, step_digests
from habsmc.study.hazard_series import last_date
from habsmc.study.series import SeriesKind
from habsmc.workflow.outputs import CLOSURES, earlier_table

HIGH_RESULTS = "high-results.csv"
CLOSURE_COLUMNS = ["origin", "zone", "advice", "risk"]


def _inputs(forecast: Forecast) -> dict[str, Any]:
    problem, own = forecast.problem, forecast.thresholds != forecast.threshold
    limits = {
        problem.sites.labels["species"][site]: forecast.thresholds[site] for site in np.flatnonzero(own)
    }
    return {
        "threshold": float(forecast.threshold),
        **({"species_limits": limits} if limits else {}),
        "unit": forecast.choices.unit,
        "samples": len(problem.samples),
        "fingerprints": {
            "data": digest(step_digests(problem, problem.steps).tolist()),
            "sites": sites_digest(problem, details=True),
            "model": model_digest(problem),
            "fit": forecast.fit.digest if forecast.fit else None,
        },
    }


def _chances(forecast: Forecast, advice: pd.Series) -> pd.DataFrame:
    """Return the table of chances that an issue keeps.

    A site that is not harvested has a blank for its advice.
    """
    sites = forecast.problem.sites
    zones = pd.Series(sites.zones or sites.names, dtype=object)
    return chances_table(forecast.table, pd.DataFrame({"zone": zones, "advice": zones.map(advice)}))


def _gist(closures: pd.DataFrame) -> list[list[str]]:
    """Return what tells one closures table from another, whether or not it has been through a file."""
    return closures[CLOSURE_COLUMNS].fillna({"risk": -1}).round({"risk": 6}).astype(str).to_numpy().tolist()


@dataclass(frozen=True, eq=False)
class Record:
    """The record as some new `decisions` find it. There may be no `folder`."""

    folder: Path | None
    decisions: Decisions

    @property
    def last_day(self) -> np.datetime64:
        """Return the day after which the decisions saw no result."""
        return self.decisions.lead.problem.last_day

    @cached_property
    def issues(self) -> list[Issue]:
        return [] if self.folder is None else read_issues(self.folder)

    @cached_property
    def is_replay(self) -> bool:
        """Whether the study holds results that the forecast was told to leave out."""
        last = last_date(self.decisions.study)
        return last is not None and bool(last > self.last_day)

    @property
    def is_look_back(self) -> bool:
        """Whether it replays a day that the record has passed. That is no advice that anyone was given.

        A later issue alone is no sign of one, since a mistyped date can put an issue in the future.
        """
        return self.is_replay and any(issue.last_day > self.last_day for issue in self.issues)

    @cached_property
    def _issued_before(self) -> list[Issue]:
        """The issues to compare with, the last that was made first. A look back has only the earlier ones."""
        looking_back = self.is_look_back
        issues = [issue for issue in self.issues if not looking_back or issue.last_day <= self.last_day]
        return sorted(issues, key=lambda issue: issue.made)[::-1]

    @cached_property
    def previous_closures(self) -> pd.DataFrame | None:
        """The closures that were last issued, passing over any that are just the same, as after a rerun."""
        gist = _gist(self.decisions.closures)
        tables = (earlier_table(issue.folder / CLOSURES, CLOSURE_COLUMNS) for issue in self._issued_before)
        return next((table for table in tables if table is not None and _gist(table) != gist), None)

    @cached_property
    def high_results(self) -> pd.DataFrame:
        """`high-results.csv`, with those of the last issue that have vanished."""
        standings, today = self.decisions.standings, pd.Timestamp(self.last_day)
        for issue in self._issued_before[:1]:
            with suppress(OSError, ValueError, KeyError):  # an older habsmc kept no such table
                return vanished.high_results(standings, read_csv(issue.folder / HIGH_RESULTS), today)
        return vanished.high_results(standings, None, today)

    @property
    def cautions(self) -> list[Caution]:
        """What the top of the report must say, in the light of earlier advice."""
        text = (
            f"This is a look back to {full_day(self.last_day)}. Later advice has been issued, and it stands."
        )
        return [Caution(text, "look back")] * self.is_look_back + list(vanished_cautions(self.high_results))

    def scored(self, kind: SeriesKind) -> pd.DataFrame:
        return track_record(self.issues, self.decisions.study, kind, self.last_day)

    def keep(self, tables: Mapping[str, pd.DataFrame], cautions: Sequence[Caution]) -> None:
        """Add the decisions, with their `tables` of advice by file name, unless they are a look back."""
        assert self.folder is not None
        if self.is_look_back:
            warn(
                f"This is a look back to {self.last_day}, so {self.folder / ISSUED} and the track record are "
                "left as they were. Forecast again without that date, to bring the other files up to date."
            )
            return
        lead, forecasts, latest = (
            self.decisions.lead,
            self.decisions.forecasts,
            next(iter(self._issued_before), None),
        )
        if latest and latest.calendar.start > lead.dates[0]:
            warn(f"This forecast replaces a later one, from {latest.calendar.start}, in {self.folder}.")
        about = {
            "origin": str(lead.dates[0]),
            "last_day": str(self.last_day),
            "replayed": self.is_replay,
            "step_days": int(lead.problem.calendar.step_days),
            "seed": int(lead.seed),
            "close_risk": lead.choices.close_risk,
            "watch_risk": lead.choices.watch_risk,
            **{kind.name: _inputs(forecast) for kind, forecast in forecasts.items()},
            "cautions": [caution.text for caution in cautions],
        }
        advice = self.decisions.advice.by_zone
        chances = {CHANCES[kind]: _chances(forecast, advice) for kind, forecast in forecasts.items()}
        keep_issue(self.folder, about, {**tables, **chances, HIGH_RESULTS: self.high_results}, latest)
