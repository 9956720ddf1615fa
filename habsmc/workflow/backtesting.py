"""`backtest`: how the forecasts would have fared on a study's own history."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.forecasting.backtest.rolling import run_backtest
from habsmc.io.locking import locked
from habsmc.io.tables.csv_output import write_csv
from habsmc.runtime.cluster import open_executor
from habsmc.study.problem import make_problem
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study
from habsmc.workflow.outputs import SCORES, write_figure, written_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Backtested:
    """`table` has a row per sample and horizon, `scores` one per horizon and score."""

    table: pd.DataFrame
    scores: pd.DataFrame
    reliability: pd.DataFrame
    _notes: tuple[str, ...]

    def figure(self) -> "Figure":
        """Scores by horizon, and reliability."""
        from habsmc.report.figures.skill import skill_figure

        return skill_figure(self.scores, self.reliability)

    def save(self, folder: str | Path) -> None:
        with locked(folder), written_together(Path(folder)):
            write_csv(self.table, Path(folder, "backtest.csv"))
            write_csv(self.scores, Path(folder, SCORES))
            write_csv(self.reliability, Path(folder, "reliability.csv"))
            write_figure(self.figure(), Path(folder, "backtest.png"))

    def as_dict(self) -> dict[str, Any]:
        tables = {"scores": self.scores, "reliability": self.reliability}
        return {name: table.to_dict("records") for name, table in tables.items()} | {"notes": self._notes}

    def __repr__(self) -> str:
        table = self.scores[["horizon", "score", "samples", "habsmc", "climatology", "persistence"]].copy()
        for name in ("climatology", "persistence"):
            ends = self.scores[[f"minus_{name}_low", f"minus_{name}_high"]].to_numpy()
            table[f"habsmc - {name}, 95%"] = [f"{low:+.4f} to {high:+.4f}" for low, high in ends]
        return "\n".join([table.to_string(index=False, float_format="{:.4f}".format), "", *self._notes])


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
    horizon = as_horizon(horizon, study, make_problem(study, until), least=1)
    with open_executor(threads, scheduler) as executor:
        run = run_backtest(
            study, start, horizon, until=until, seed=seed, executor=executor, refit_every=refit_every
        )
    result = Backtested(run.forecasts, run.scores, run.reliability, run.notes)
    if out is not None:
        result.save(out)
    return result
