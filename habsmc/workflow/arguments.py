"""Arguments that several jobs take."""

import datetime
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from habsmc.engines.ensemble import FEWEST_MEMBERS, MOST_MEMBER_CELLS
from habsmc.io.locking import locked
from habsmc.io.readers.settings import as_date
from habsmc.io.readers.study_file import load_study
from habsmc.io.saved.source_file import claim
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.study.defaults import usual_gap
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem
from habsmc.study.programme import Programme
from habsmc.study.study import Study

StudyOrPath = Study | Programme | str | Path
Folder = str | Path | None
Files = str | Path | Iterable[str | Path]

LONGEST_HORIZON = 400
TWO_WEEKS = 14


def as_study(study: StudyOrPath, *, require_samples: bool = True) -> Study | Programme:
    return (
        study if isinstance(study, Study | Programme) else load_study(study, require_samples=require_samples)
    )


def as_day(value: Any, name: str) -> datetime.date | None:
    """Return the date that an option gives. `today` is by the computer's clock."""
    if value is None:
        return None
    if str(value).strip().lower() == "today":
        return datetime.date.today()
    try:
        return as_date(value)
    except ValueError as error:
        raise InputError(f'{name}: "{value}" {error}.') from None


def as_horizon(horizon: int | None, study: Study, problem: Problem, least: int) -> int:
    """Return the horizon in steps, which by default cover two weeks."""
    if horizon is None:
        return -(-TWO_WEEKS // problem.calendar.step_days)
    if horizon != int(horizon) or not least <= horizon <= LONGEST_HORIZON:
        raise InputError(
            f"The horizon is {horizon}. Give a whole number of steps from {least} to {LONGEST_HORIZON}."
        )
    if study.step_days is None and problem.model.preset == "auto":
        days, gap = problem.calendar.step_days, usual_gap(problem.samples)
        if 0 < horizon * days < gap:
            warn(
                f"The horizon covers only {horizon * days} of the {gap} days between visits, because the "
                "step follows the transport matrix. Give a longer horizon, or set time.step_days."
            )
    return int(horizon)


def check_ensemble_size(problem: Problem, horizon: int) -> None:
    """Raise `InputError` if a forecast would take too much memory."""
    size = FEWEST_MEMBERS * (horizon + 1) * len(problem.sites)
    check_limit(size, MOST_MEMBER_CELLS, "Members times horizons times sites", "Use a shorter horizon.")


@contextmanager
def working_in(
    folder: Path | None, study: Study, threads: int | None, scheduler: str | None = None
) -> Iterator[Executor]:
    """Hold the results folder, if there is one, and open the executor.

    Raises `InputError` if the folder is another study's.
    """
    with nullcontext() if folder is None else locked(folder), open_executor(threads, scheduler) as executor:
        if folder is not None:
            claim(folder, study)
        yield executor
