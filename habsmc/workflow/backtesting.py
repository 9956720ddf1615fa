"""`backtest`: how the forecasts would have fared on a study's own history."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.forecasting.backtest.closing_levels import ClosingLevels
from habsmc.forecasting.backtest.origins import first_problem
from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.forecasting.flesh import with_species
from habsmc.io.locking import locked
from habsmc.io.tables.csv_output import write_csv
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError, warn
from habsmc.study.calendar import as_days
from habsmc.study.problem import make_problem
from habsmc.study.stocks import as_stocks, toxin_series, up_to
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study
from habsmc.workflow.outputs import SCORES, TOXIN_PREFIX, write_figure, written_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Backtested:
    """`table` has a row per sample and horizon, `scores` one per horizon and score.

    They are of the study's counts or, where those were not scored, of its toxin.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    reliability: pd.DataFrame
    _levels: ClosingLevels
    _notes: tuple[str, ...]
    _toxin: "Backtested | None" = None

    @property
    def toxin(self) -> "Backtested | None":
        """The same for the study's toxin, if it has any."""
        return self if "species" in self.table else self._toxin

    @property
    def close_risk(self) -> pd.DataFrame:
        """`close-risk.csv`: the days closed and the exceedances missed at each setting."""
        return self._levels.table

    def close_risk_figure(self) -> "Figure":
        from habsmc.report.figures.closing_levels import closing_levels_figure

        return closing_levels_figure(self._levels)

    def figure(self) -> "Figure":
        """Scores by horizon, and reliability."""
        from habsmc.report.figures.skill import skill_figure

        return skill_figure(self.scores, self.reliability)

    def save(self, folder: str | Path) -> None:
        prefix = TOXIN_PREFIX * (self.toxin is self)
        with locked(folder), written_together(Path(folder)):
            write_csv(self.table, Path(folder, f"{prefix}backtest.csv"))
            write_csv(self.scores, Path(folder, prefix + SCORES))
            write_csv(self.reliability, Path(folder, f"{prefix}reliability.csv"))
            write_figure(self.figure(), Path(folder, f"{prefix}backtest.png"))
            write_csv(self.close_risk, Path(folder, f"{prefix}close-risk.csv"))
            write_figure(self.close_risk_figure(), Path(folder, f"{prefix}close-risk.png"))
        if self._toxin:
            self._toxin.save(folder)

    def as_dict(self) -> dict[str, Any]:
        return self._fields() | ({"toxin": self.toxin._fields()} if self.toxin else {})

    def _fields(self) -> dict[str, Any]:
        tables = {"scores": self.scores, "reliability": self.reliability, "close_risk": self.close_risk}
        return {name: table.to_dict("records") for name, table in tables.items()} | {"notes": self._notes}

    def __repr__(self) -> str:
        table = self.scores[["horizon", "score", "samples", "habsmc", "climatology", "persistence"]].copy()
        for name in ("climatology", "persistence"):
            ends = self.scores[[f"minus_{name}_low", f"minus_{name}_high"]].to_numpy()
            table[f"habsmc - {name}, 95%"] = [f"{low:+.4f} to {high:+.4f}" for low, high in ends]
        lines = ["Toxin in shellfish:"] * (self.toxin is self)
        lines += [table.to_string(index=False, float_format="{:.4f}".format), "", *self._notes]
        lines += ["", *_level_lines(self._levels)]
        return "\n".join(lines + (["", repr(self._toxin)] if self._toxin else []))


def _level_lines(levels: ClosingLevels) -> list[str]:
    rows = {f"{row['close_risk']:g}": row for row in levels.table.to_dict("records")}
    lines = [f"{'close_risk':>13} {'days closed':>18} {'missed':>7}"]
    for name, row in (rows | {"results alone": levels.on_results}).items():
        closed = f"{row['days_closed']:,} ({row['share_closed']:.1%})"
        mark = "  the study's" * (name == f"{levels.chosen:g}")
        lines.append(f"{name:>13} {closed:>18} {row['missed']:>7,}{mark}")
    return [f"Days closed over all sampled zones, and exceedances missed of {row['exceedances']:,}:", *lines]


def _parts_to_score(study: Study, start: Any, until: Any) -> tuple[Study | None, bool]:
    """The study if its counts are to be scored, and whether its toxin is."""
    if study.toxin is None:
        return study, False
    tables = {"counts": study.samples, "toxin results": study.toxin.results}
    spans = {}
    for name, table in tables.items():
        later = as_days(up_to(table, until)["date"]) >= as_days(start)
        spans[name] = bool(later.any() and not later.all())
    if not any(spans.values()):
        raise InputError(f"{study.name}: a backtest needs results before {start} and after. Move --from.")
    for name in (name for name, table in tables.items() if len(table) and not spans[name]):
        warn(f"The {name} are not scored, since they do not lie both before {start} and from then on.")
    return study if spans["counts"] else None, spans["toxin results"]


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
) -> Backtested:
    """Forecast each sample from the date `start` on, from 1 to `horizon` steps before its step, and score it.

    The model is fitted again every `refit_every` steps, if that is given. A saved fit is never used, since it
    may have seen the samples that are to be forecast.
    """
    study, start, until = as_study(study), as_day(start, "from"), as_day(until, "until")
    cells, flesh = _parts_to_score(study, start, until)
    lead = cells or toxin_series(study)
    horizon = as_horizon(horizon, lead, make_problem(lead, until), least=1)
    results = []
    with open_executor(threads, scheduler) as executor:
        run = partial(
            run_backtest,
            start=start,
            horizon=horizon,
            until=until,
            seed=seed,
            executor=executor,
            refit_every=refit_every,
        )
        if cells:
            found = run(cells)
            results.append(
                Backtested(found.forecasts, found.scores, found.reliability, found.levels, found.notes)
            )
        if flesh:
            stocks = toxin_series(study, first_problem(study, start, horizon).calendar if cells else None)
            found = run(stocks, rules=study.toxin)
            table = with_species(found.forecasts, as_stocks(stocks.sites))
            results.append(Backtested(table, found.scores, found.reliability, found.levels, found.notes))
    result = replace(results[0], _toxin=results[1]) if results[1:] else results[0]
    if out is not None:
        result.save(out)
    return result
