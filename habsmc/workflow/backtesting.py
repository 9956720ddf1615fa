"""`backtest`: how the forecasts and the advice would have fared on a study's own history."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from habsmc.advice.closing_levels import closing_levels
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.risks import risks_of
from habsmc.advice.scoring import Replayed, advice_table, joint_rules, replay_advice, score_table
from habsmc.forecasting.backtest.origins import first_problem
from habsmc.forecasting.backtest.rolling import Replay, run_backtest
from habsmc.io.locking import locked
from habsmc.io.saved.source_file import claim
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor
from habsmc.study.calendar import Calendar, as_days, up_to
from habsmc.study.hazard_series import results_by_kind, series_study
from habsmc.study.problem import make_problem
from habsmc.study.programme import Programme
from habsmc.study.series import SeriesKind
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study
from habsmc.workflow.backtest_result import BacktestResult, ProgrammeBacktest, SeriesBacktest
from habsmc.workflow.outputs import title_of
from habsmc.workflow.programmes import attempt_each, each_hazard, hazard_folder


class _Origins(NamedTuple):
    """Some `steps` of a `calendar`. A forecast is made on the last day of each."""

    calendar: Calendar
    steps: range

    @property
    def days(self) -> list[np.datetime64]:
        return [self.calendar.last_day_of(step) for step in self.steps]


class _Plan(NamedTuple):
    """A hazard's horizon, and the study and origins of each series that is to be scored."""

    horizon: int
    series: dict[SeriesKind, tuple[Study, _Origins]]


def _common_origins(plans: Iterable[_Plan]) -> _Origins:
    """Return the origins of the advice: the longest steps of any series, once every series has begun."""
    each = [origins for plan in plans for _, origins in plan.series.values()]
    calendar = max((origins.calendar for origins in each), key=lambda calendar: calendar.step_days)
    first, last = (int(calendar.step_of(max(origins.days[end] for origins in each))) for end in (0, -1))
    return _Origins(calendar, range(first, last + 1))


@dataclass(frozen=True)
class _Backtester:
    """The options of `backtest`, which are the same for every hazard."""

    start: datetime.date
    until: datetime.date | None
    horizon: int | None
    refit_every: int | None
    seed: int
    executor: Executor

    def _kinds_to_score(self, study: Study) -> list[SeriesKind]:
        results = results_by_kind(study)
        if len(results) == 1:
            return list(results)
        later = {
            kind: as_days(up_to(table, self.until)["date"]) >= as_days(self.start)
            for kind, table in results.items()
        }
        kinds = [kind for kind, is_later in later.items() if is_later.any() and not is_later.all()]
        if not kinds:
            raise InputError(
                f"{study.name}: a backtest needs results before {self.start} and after. Move --from."
            )
        for kind in (kind for kind, table in results.items() if len(table) and kind not in kinds):
            warn(
                f"The {kind.result}s are not scored, since they do not lie both before {self.start} and "
                "from then on. The advice that is scored has their rules, but no forecast of them."
            )
        return kinds

    def plan(self, study: Study, folder: Path | None) -> _Plan:
        if folder is not None:
            with locked(folder):
                claim(folder, study)
        kinds, series, calendar = self._kinds_to_score(study), {}, None
        lead = series_study(study, kinds[0])
        horizon = as_horizon(self.horizon, lead, make_problem(lead, self.until), least=1)
        for kind in kinds:
            own = series_study(study, kind, calendar)
            first = first_problem(own, self.start, horizon)
            last = first.calendar.step_of(up_to(own.samples, self.until)["date"]).max(initial=first.steps)
            series[kind] = own, _Origins(first.calendar, range(first.steps - 1, last))
            calendar = calendar or first.calendar
        return _Plan(horizon, series)

    def run(
        self, study: Study, plan: _Plan, common: _Origins, folder: Path | None
    ) -> tuple[BacktestResult, Replayed]:
        scored, evidence = {}, gather_evidence(study)
        for kind, (own, origins) in plan.series.items():
            options: dict[str, Any] = {
                "until": self.until,
                "seed": self.seed,
                "refit_every": self.refit_every,
            }
            replay = Replay(sorted({*origins.days, *common.days}), risks_of)
            found = run_backtest(
                own, self.start, plan.horizon, executor=self.executor, replay=replay, **options
            )
            risks = {
                step: found.summaries[day] for step, day in zip(origins.steps, origins.days, strict=True)
            }
            targets = found.targets[found.targets["horizon"] == 1]
            targets = targets.assign(
                zone=np.array(own.sites.zones or own.sites.names, object)[targets["site"]]
            )
            levels = closing_levels(evidence[kind], found.calendar, risks, targets, study.forecast.close_risk)
            scored[kind] = SeriesBacktest(found, levels)
        by_origin = {
            step: {kind: series.found.summaries[day] for kind, series in scored.items()}
            for step, day in zip(common.steps, common.days, strict=True)
        }
        dates, step_days = (self.start, self.until), found.calendar.step_days
        replayed = replay_advice(title_of(study), study, common.calendar, by_origin, dates, step_days)
        scores = score_table(joint_rules([replayed]), common.calendar.step_days)
        result = BacktestResult(advice_table([replayed], common.calendar), scores, scored)
        if folder is not None:
            result.save(folder)
        return result, replayed

    def run_programme(self, programme: Programme, out: Folder) -> ProgrammeBacktest:
        plans = attempt_each(programme, lambda name, own: self.plan(own, hazard_folder(out, name)), out)
        hazards = {name: programme.hazards[name] for name in plans.hazards}

        def run(name: str, study: Study) -> tuple[BacktestResult, Replayed]:
            common = _common_origins(plans.hazards.values())
            return self.run(study, plans.hazards[name], common, hazard_folder(out, name))

        found = each_hazard(replace(programme, hazards=hazards, failures=plans.failures), run)
        if found.failures:
            warn(f"The advice over all hazards is scored without {', '.join(found.failures)}.")
        calendar = _common_origins(plans.hazards.values()).calendar
        replays = [replayed for _, replayed in found.hazards.values()]
        result = ProgrammeBacktest(
            hazards={name: own for name, (own, _) in found.hazards.items()},
            failures=found.failures,
            advice=advice_table(replays, calendar),
            advice_scores=score_table(joint_rules(replays), calendar.step_days),
        )
        if out is not None:
            result._save_advice(Path(out))
        return result


def backtest(
    study: StudyOrPath,
    start: Any,
    horizon: int | None = None,
    *,
    refit_every: int | None = None,
    until: Any = None,
    out: Folder = None,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
) -> BacktestResult | ProgrammeBacktest:
    """Forecast each past sample from the steps before it, and score the forecasts and the advice.

    A saved fit is never used, since it may have seen the samples that are to be forecast.

    Args:
        study: A study or programme, or the path of its file.
        start: The date of the first samples to forecast.
        horizon: The number of steps ahead; by default two weeks.
        refit_every: The steps between fits; by default as a forecast would make them.
        until: The last day whose samples are used; by default that of the last sample.
        out: A folder for the results. Without one, nothing is written.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.
        scheduler: The address of a Dask cluster.

    Returns:
        A result with `table`, `scores` and `advice_scores`.

    Raises:
        InputError: If the study cannot be read, or has no samples on both sides of `start`.
    """
    loaded, first, last = as_study(study), as_day(start, "from"), as_day(until, "until")
    if first is None:
        raise InputError("A backtest needs the first date to forecast.")
    with open_executor(threads, scheduler) as executor:
        backtester = _Backtester(first, last, horizon, refit_every, seed, executor)
        if isinstance(loaded, Programme):
            return backtester.run_programme(loaded, out)
        folder = hazard_folder(out, "")
        plan = backtester.plan(loaded, folder)
        return backtester.run(loaded, plan, _common_origins([plan]), folder)[0]
