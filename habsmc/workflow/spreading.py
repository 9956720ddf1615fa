"""`spread`: where a bloom would go, if a site had one now."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from habsmc.engines.ensemble import SupposedBloom
from habsmc.engines.interface import SmoothingFilter
from habsmc.forecasting.forecast import Forecast, required_threshold
from habsmc.forecasting.spread import Spread
from habsmc.io.locking import locked
from habsmc.io.readers.sites.shoreline import with_shoreline
from habsmc.io.tables.csv_output import write_csv
from habsmc.io.tables.names import name_key, suggestion
from habsmc.report.spread_page import NO_CURRENTS, reached_sites, render_spread, spread_words
from habsmc.report.wording import full_day, percent
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.study.hazard_series import series_study
from habsmc.study.programme import Programme
from habsmc.study.series import CELLS
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study, check_ensemble_size
from habsmc.workflow.outputs import title_of, write_text, written_together
from habsmc.workflow.programmes import ProgrammeResult, each_hazard, hazard_folder
from habsmc.workflow.series_plan import plan_series
from habsmc.workflow.series_tracker import SeriesTracker

PAGE, MOST_PRINTED = "spread.html", 10


@dataclass(frozen=True, repr=False)
class SpreadResult:
    """The forecast of one hazard, had a site a bloom now."""

    _spread: Spread
    _title: str

    @property
    def table(self) -> pd.DataFrame:
        """`spread.csv`: the columns of `forecast.csv`, and `p_reached`, the chance by that horizon."""
        return self._spread.forecast.table.assign(p_reached=self._spread.reached.ravel())

    @property
    def arrivals(self) -> pd.DataFrame:
        """`spread-arrivals.csv`: each site's chance and likely day of reaching the threshold."""
        return self._spread.arrivals

    def save(self, folder: str | Path) -> None:
        """Write the two tables and the page."""
        page = render_spread(self._spread, self._title)
        with locked(folder), written_together(Path(folder)):
            write_csv(self.table, Path(folder, "spread.csv"))
            write_csv(self.arrivals, Path(folder, "spread-arrivals.csv"))
            write_text(page, Path(folder, PAGE))

    def as_dict(self) -> dict[str, Any]:
        forecast, reached = self._spread.forecast, reached_sites(self._spread)
        reached = reached.assign(likely_date=reached["likely_date"].dt.strftime("%Y-%m-%d"))
        return {
            "from": self.arrivals["site"].iloc[0],
            "level": self._spread.bloom.level,
            "origin": str(forecast.dates[0]),
            "horizon": len(forecast.dates) - 1,
            "reached": reached[["site", "risk", "usual_risk", "likely_date"]].to_dict("records"),
        }

    def __repr__(self) -> str:
        lines = [
            f"  {row.site}: {percent(row.risk)}"
            + (f", likely from {full_day(row.likely_date)}" if pd.notna(row.likely_date) else "")
            for row in reached_sites(self._spread)[:MOST_PRINTED].itertuples()
        ]
        return "\n".join([*spread_words(self._spread), *lines]).replace("\xa0", " ")


def _site_number(name: str, names: Sequence[str]) -> int:
    found = [site for site, own in enumerate(names) if own == name]
    if not (found := found or [site for site, own in enumerate(names) if name_key(own) == name_key(name)]):
        raise InputError(
            f'"{name}" is not a site of the study. {suggestion(name, list(names))}Give one that is.'
        )
    return found[0]


@dataclass(frozen=True)
class _Question:
    """The options of `spread`, which are the same for every hazard."""

    site: str
    level: float
    horizon: int | None
    until: datetime.date | None
    seed: int | None
    threads: int | None

    def answer(self, study: Study, folder: Path | None) -> SpreadResult:
        bloom, plan = (
            SupposedBloom(_site_number(self.site, study.sites.names), self.level),
            plan_series(study, self.until),
        )
        if CELLS not in plan.kinds:
            raise InputError(f"{study.name}: a spread is of cells, and there are no counts. Add [samples].")
        # The tracker starts from the folder's fit and state, and is then cut off from it, so it saves
        # nothing.
        series = SeriesTracker(folder, None)
        series.load()
        series.folder = None
        seed = self.seed if self.seed is not None else int(series.state.setup["seed"]) if series.state else 0
        if folder is not None and folder.is_dir():
            study = replace(study, sites=with_shoreline(study.sites, folder))
        prepared = series.prepare(series_study(study, CELLS, None, plan.until), plan.until)
        horizon = as_horizon(self.horizon, prepared.study, prepared.problem, least=0)
        required_threshold(prepared.problem)
        check_ensemble_size(prepared.problem, horizon)
        with open_executor(self.threads) as executor:
            cells = series.catch_up(prepared, plan.until, seed, executor)
            assert isinstance(cells.tracker, SmoothingFilter)
            state = cells.state.checkpoints[-1]
            supposed, usual = (
                cells.tracker.predict(cells.problem, state, horizon, each) for each in (bloom, None)
            )
        supposed.concentration[:, 0, bloom.site] = bloom.level  # without the model's own error
        for message in [
            *usual.diagnostics["warnings"],
            *[NO_CURRENTS] * (cells.problem.transport_origin != "file"),
        ]:
            warn(message)
        forecasts = (
            Forecast(cells.problem, each, study.forecast, seed, cells.fit) for each in (supposed, usual)
        )
        result = SpreadResult(Spread(bloom, *forecasts), title_of(study))
        if folder is not None:
            result.save(folder)
        return result


def spread(
    study: StudyOrPath,
    site: str,
    level: float,
    horizon: int | None = None,
    *,
    until: Any = None,
    out: Folder = None,
    seed: int | None = None,
    threads: int | None = None,
) -> SpreadResult | ProgrammeResult[SpreadResult]:
    """Forecast as if a site had a growing bloom now. The saved state, fit and record are left as they are.

    Args:
        study: A study or programme, or the path of its file.
        site: The name of the site.
        level: Its true concentration, in the unit of the counts.
        horizon: The number of steps ahead; by default two weeks.
        until: The day on which the bloom is supposed; by default that of the last sample.
        out: The results folder, whose fit and state are the starting point, and which gets the files.
        seed: By default that of the saved state, or 0.
        threads: The number of cores to use; by default all.

    Returns:
        A result with `table`, `arrivals` and `save(folder)`. For a programme, its `hazards` has one for each
        hazard with counts.

    Raises:
        InputError: If the site is not known, the level is not above 0, or the study has no counts.
    """
    if not 0 < level < math.inf:
        raise InputError(f"The level is {level:g}. Give a concentration above 0.")
    loaded, question = (
        as_study(study),
        _Question(str(site), float(level), horizon, as_day(until, "until"), seed, threads),
    )
    if not isinstance(loaded, Programme):
        return question.answer(loaded, hazard_folder(out, ""))
    counted = {name: own for name, own in loaded.hazards.items() if len(own.samples) or own.toxin is None}
    return each_hazard(
        replace(loaded, hazards=counted or loaded.hazards),
        lambda name, own: question.answer(own, hazard_folder(out, name)),
    )
