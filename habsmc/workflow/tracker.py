"""`update` and `forecast`, the weekly job, and `history`, which looks back from the same state."""

import datetime
from dataclasses import replace
from pathlib import Path
from typing import Any

from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import available_cores
from habsmc.study.hazard_series import last_date
from habsmc.study.programme import Programme
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study
from habsmc.workflow.failed_runs import noting_failure
from habsmc.workflow.fitting import FitResult
from habsmc.workflow.forecast_result import ForecastResult
from habsmc.workflow.hazard_tracker import HazardTracker
from habsmc.workflow.history_result import HistoryResult
from habsmc.workflow.programme_forecast import ProgrammeForecast, programme_forecast
from habsmc.workflow.programmes import (
    ProgrammeResult,
    attempt_each,
    each_hazard,
    hazard_folder,
    saved_hazards,
)
from habsmc.workflow.series_plan import refuse_future_results
from habsmc.workflow.update_result import UpdateResult


def _without_future_results(programme: Programme) -> Programme:
    """Return the programme with a failure for each hazard whose dates cannot be right."""
    hazards, failures = dict(programme.hazards), dict(programme.failures)
    for name, study in programme.hazards.items():
        try:
            refuse_future_results(study)
        except InputError as error:
            failures[name] = error
            del hazards[name]
    return replace(programme, hazards=hazards, failures=failures)


def _last_day(programme: Programme) -> datetime.date | None:
    days = (last_date(study) for study in programme.hazards.values())
    return max((day.item() for day in days if day is not None), default=None)


class Tracker:
    """Follows a study from week to week, doing only the work that new or changed samples call for.

    For a programme, each result has `hazards`, and each hazard has a folder of its own within `folder`.

    Args:
        folder: Each call starts from the state and fit saved here, and saves its results here. Without one,
            all stays in memory.
        fit: A fit, which takes the place of a saved one.
        seed: By default that of the saved state, or 0.
        threads: The number of cores to use; by default all.
    """

    def __init__(
        self,
        folder: Folder = None,
        *,
        fit: FitResult | ProgrammeResult[FitResult] | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._folder = None if folder is None else Path(folder)
        self._seed, self._threads = seed, threads
        # By the hazard's name, which is empty for a study of one hazard.
        self._fits = {} if fit is None else fit.hazards if isinstance(fit, ProgrammeResult) else {"": fit}
        self._hazards: dict[str, HazardTracker] = {}

    def _of(self, name: str) -> HazardTracker:
        if name not in self._hazards:
            folder = hazard_folder(self._folder, name)
            self._hazards[name] = HazardTracker(folder, self._fits.get(name), self._seed, self._threads)
        return self._hazards[name]

    def _loaded(self, study: StudyOrPath) -> Any:
        loaded = as_study(study)
        if self._fits and isinstance(loaded, Programme) == ("" in self._fits):
            raise InputError(
                "A programme needs the fit of a programme, and a study of one hazard that of one."
            )
        return loaded

    @property
    def _at_once(self) -> int:
        return self._threads or available_cores()

    def update(
        self, study: StudyOrPath, *, until: Any = None
    ) -> UpdateResult | ProgrammeResult[UpdateResult]:
        """Take in the samples up to `until` that are new, late, corrected or withdrawn.

        Args:
            study: A study or programme, or the path of its file.
            until: The last day whose samples are used; by default that of the last sample.

        Returns:
            A result that says what was taken in.

        Raises:
            InputError: If the study cannot be read, or the folder cannot be used.
        """
        loaded, day = self._loaded(study), as_day(until, "until")
        if not isinstance(loaded, Programme):
            return self._of("").update(loaded, day)
        return each_hazard(
            loaded, lambda name, own: self._of(name).update(own, day), self._folder, self._at_once
        )

    def forecast(
        self, study: StudyOrPath, horizon: int | None = None, *, until: Any = None
    ) -> ForecastResult | ProgrammeForecast:
        """Update, then forecast `horizon` steps (by default two weeks) on from `until` or the last sample.

        The hazards of a programme all run to the same day, which is by default that of its last sample.

        Args:
            study: A study or programme, or the path of its file.
            horizon: The number of steps ahead; by default two weeks.
            until: The last day whose samples are used; by default that of the last sample.

        Returns:
            What `habsmc.forecast` does.

        Raises:
            InputError: If the study cannot be read, or the folder cannot be used.
        """
        with noting_failure(self._folder, study):
            loaded, day = self._loaded(study), as_day(until, "until")
            if not isinstance(loaded, Programme):
                return self._of("").forecast(loaded, horizon, day)
            loaded = _without_future_results(loaded)
            day = day or _last_day(loaded)
            found = attempt_each(
                loaded,
                lambda name, own: self._of(name).forecast(own, horizon, day),
                self._folder,
                self._at_once,
            )
        return programme_forecast(loaded, found, self._folder)

    def history(
        self, study: StudyOrPath, *, until: Any = None
    ) -> HistoryResult | ProgrammeResult[HistoryResult]:
        """Update, then estimate the cells at every past step and site from all the samples up to `until`.

        In a programme, hazards without counts are passed over.

        Args:
            study: A study or programme, or the path of its file.
            until: The last day whose samples are used; by default that of the last sample.

        Returns:
            What `habsmc.history` does.

        Raises:
            InputError: If the study cannot be read, or has no counts.
        """
        loaded, day = self._loaded(study), as_day(until, "until")
        if not isinstance(loaded, Programme):
            return self._of("").history(loaded, day)
        return each_hazard(
            loaded.with_counts(), lambda name, own: self._of(name).history(own, day), self._folder
        )

    def save(self, folder: str | Path) -> None:
        """Write the state and fit, so that `Tracker(folder)` or the commands go on from here.

        Args:
            folder: Where to write them.

        Raises:
            InputError: If the folder cannot be used.
        """
        saved = saved_hazards(self._folder) if self._folder is not None else []
        for name in dict.fromkeys(["", *self._fits, *self._hazards, *saved]):
            self._of(name).save(Path(folder, name))


def forecast(
    study: StudyOrPath,
    horizon: int | None = None,
    *,
    until: Any = None,
    out: Folder = None,
    seed: int | None = None,
    threads: int | None = None,
) -> ForecastResult | ProgrammeForecast:
    """Take in the samples, forecast and advise. This is `Tracker(out).forecast(study, horizon)`.

    Args:
        study: A study or programme, or the path of its file.
        horizon: The number of steps ahead; by default two weeks.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder for the results. Without one, nothing is written.
        seed: By default that of the saved state, or 0.
        threads: The number of cores to use; by default all.

    Returns:
        A result with `table` and `closures`.

    Raises:
        InputError: If the study cannot be read, or the folder cannot be used.
    """
    return Tracker(out, seed=seed, threads=threads).forecast(study, horizon, until=until)


def history(
    study: StudyOrPath,
    *,
    until: Any = None,
    out: Folder = None,
    seed: int | None = None,
    threads: int | None = None,
) -> HistoryResult | ProgrammeResult[HistoryResult]:
    """Estimate past concentrations from all the samples. This is `Tracker(out).history(study)`.

    Args:
        study: A study or programme, or the path of its file.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder for the results. Without one, nothing is written.
        seed: By default that of the saved state, or 0.
        threads: The number of cores to use; by default all.

    Returns:
        A result with `table` and `figure()`.

    Raises:
        InputError: If the study cannot be read, or has no counts.
    """
    return Tracker(out, seed=seed, threads=threads).history(study, until=until)
