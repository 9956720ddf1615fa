"""A results folder's record: the advice that it has issued, and how that turned out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.zones import zones_of
from habsmc.engines.posterior import Fit
from habsmc.forecasting.backtest.track_record import Issue, track_record
from habsmc.forecasting.forecast import Forecast
from habsmc.io.saved.issued_folder import CHANCES, ISSUED, chances_table, keep_issue, read_issues
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import warn
from habsmc.study.fingerprints import model_digest, sites_digest, step_digests
from habsmc.study.stocks import last_date
from habsmc.study.study import Study
from habsmc.workflow.outputs import CLOSURES


class PartIssued(NamedTuple):
    """A forecast of cells or of toxin, with its published table."""

    forecast: Forecast
    table: pd.DataFrame
    fit: Fit | None


def _inputs(part: PartIssued) -> dict[str, Any]:
    problem = part.forecast.problem
    return {
        "threshold": float(part.forecast.threshold),
        "unit": part.forecast.choices.unit,
        "samples": len(problem.samples),
        "fingerprints": {
            "data": digest(step_digests(problem, problem.steps).tolist()),
            "sites": sites_digest(problem, details=True),
            "model": model_digest(problem),
            "fit": part.fit.digest if part.fit else None,
        },
    }


def _chances(part: PartIssued, closures: pd.DataFrame) -> pd.DataFrame:
    zones = zones_of(part.forecast.problem.sites)
    advice = closures.set_index("zone").loc[list(zones.names), ["advice"]].iloc[zones.of_site]
    return chances_table(part.table, advice.reset_index())


@dataclass(frozen=True, eq=False)
class Record:
    """As a forecast of `study` finds it, which saw nothing from after `last_day`. It may have no `folder`."""

    folder: Path | None
    study: Study
    last_day: np.datetime64

    @cached_property
    def issues(self) -> list[Issue]:
        return [] if self.folder is None else read_issues(self.folder)

    @property
    def is_replay(self) -> bool:
        """Whether the study holds results that the forecast was told to leave out."""
        last = last_date(self.study)
        return last is not None and bool(last > self.last_day)

    @property
    def is_look_back(self) -> bool:
        """Whether it replays a day that the record has passed. That is no advice that anyone was given.

        A later issue alone is no sign of one, since a mistyped date can put an issue in the future.
        """
        return self.is_replay and any(issue.last_day > self.last_day for issue in self.issues)

    def scored(self, part: str) -> pd.DataFrame:
        return track_record(self.issues, self.study, part, self.last_day)

    def keep(
        self, parts: Mapping[str, PartIssued], tables: Mapping[str, pd.DataFrame], cautions: Sequence[str]
    ) -> None:
        """Add the forecast, with its `tables` of advice by file name, unless it is a look back."""
        assert self.folder is not None
        if self.is_look_back:
            warn(
                f"This is a look back to {self.last_day}, so {self.folder / ISSUED} and the track record are "
                "left as they were. Forecast again without that date, to bring the other files up to date."
            )
            return
        lead = next(iter(parts.values())).forecast
        about = {
            "origin": str(lead.dates[0]),
            "last_day": str(self.last_day),
            "replayed": self.is_replay,
            "step_days": int(lead.problem.calendar.step_days),
            "seed": int(lead.seed),
            "close_risk": lead.choices.close_risk,
            "watch_risk": lead.choices.watch_risk,
            **{name: _inputs(part) for name, part in parts.items()},
            "cautions": list(cautions),
        }
        chances = {CHANCES[name]: _chances(part, tables[CLOSURES]) for name, part in parts.items()}
        keep_issue(self.folder, about, {**tables, **chances})
