"""Which series of a hazard a job works on, and up to which day."""

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from habsmc.report.wording import counted
from habsmc.runtime.errors import InputError, warn
from habsmc.study.calendar import up_to
from habsmc.study.hazard_series import last_date, results_by_kind, series_study
from habsmc.study.problem import Problem, make_problem
from habsmc.study.series import TOXIN, SeriesKind
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder

# A result may be dated this many days after the computer's date, since a clock or a time zone can be off.
MOST_DAYS_AHEAD = 14


class SeriesPlan(NamedTuple):
    """The `kinds` of series that have results. Several always run to the same day, `until`."""

    kinds: tuple[SeriesKind, ...]
    until: datetime.date | None


def plan_series(study: Study, until: datetime.date | None) -> SeriesPlan:
    """Return the plan of a job. Raises `InputError` if a hazard with toxin has no result up to `until`."""
    results = results_by_kind(study)
    if len(results) == 1:
        return SeriesPlan(tuple(results), until)
    if until is None and (last := last_date(study)) is not None:
        until = last.item()
    kinds = tuple(kind for kind, table in results.items() if len(up_to(table, until)))
    when = f" up to {until}" if until else ""
    if not kinds:
        raise InputError(f"{study.name}: there are no counts and no toxin results{when}. Add some.")
    if TOXIN not in kinds:
        warn(f"There is no toxin result{when}, so this rests on the counts alone.")
    return SeriesPlan(kinds, until)


def planned_problems(study: Study, plan: SeriesPlan) -> Iterator[Problem]:
    """Yield the problem of each series, with no fit's defaults."""
    calendar = None
    for kind in plan.kinds:
        problem = make_problem(series_study(study, kind, calendar, plan.until), plan.until)
        calendar = calendar or problem.calendar
        yield problem


def series_folder(folder: Folder, kind: SeriesKind) -> Path | None:
    """Return where a series' fit and state are kept."""
    return None if folder is None else Path(folder, kind.folder)


def refuse_future_results(study: Study) -> None:
    """Raise `InputError` for a result that is dated well after today, since it would make all others old."""
    today = pd.Timestamp.now().normalize()
    rows_by_kind = study.rows, study.toxin.rows if study.toxin else None
    for (kind, results), rows in zip(results_by_kind(study).items(), rows_by_kind, strict=False):
        future = results[results["date"] > today + pd.Timedelta(days=MOST_DAYS_AHEAD)]
        if len(future):
            site, date = future.iloc[0][["site", "date"]]
            places = (
                [] if rows is None else rows.loc[(rows["date"] == date) & (rows["site"] == site), "place"]
            )
            others = f" So {'is' if len(future) == 2 else 'are'} {counted(len(future) - 1, 'other')}."
            raise InputError(
                f"{next(iter(places), study.name)}: the {kind.result} at {study.sites.names[site]} is dated "
                f"{date:%Y-%m-%d}, well after today, {today:%Y-%m-%d}.{others * (len(future) > 1)} Correct "
                "the date, or the computer's clock."
            )
