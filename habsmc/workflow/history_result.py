"""A history with its figure and files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from habsmc.forecasting.history import History
from habsmc.io.locking import locked
from habsmc.io.tables.csv_output import write_csv
from habsmc.report.wording import counted, listed, percent
from habsmc.study.choices import ForecastChoices
from habsmc.workflow.outputs import write_figure, written_together
from habsmc.workflow.update_result import UpdateResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def discounted_warnings(history: History) -> list[str]:
    """Return a warning for the high results that the history put down to error.

    A history that looks safe must not hide a result that was not.
    """
    latest, names = history.discounted[::-1], history.problem.sites.names
    if latest.empty:
        return []
    places = listed([f"{names[row.site]} on {row.date:%Y-%m-%d}" for row in latest.itertuples()], 5)
    return [
        f"The history puts {counted(len(latest), 'result')} at or above the trigger down to error: {places}. "
        "When you trace a batch, go by the results there as well."
    ]


@dataclass(frozen=True, repr=False)
class HistoryResult:
    _history: History
    _choices: ForecastChoices
    _updated: UpdateResult

    @property
    def table(self) -> pd.DataFrame:
        """`history.csv`: a row per past step and site."""
        return self._history.table

    def figure(self, sites: Sequence[str] | None = None) -> "Figure":
        """Draw the chance of the trigger and the concentration at the named sites, or the most affected."""
        from habsmc.report.figures.history import history_figure

        return history_figure(self._history, self._choices, sites)

    def save(self, folder: str | Path) -> None:
        figure = self.figure()
        with locked(folder), written_together(Path(folder)):
            write_csv(self.table, Path(folder, "history.csv"))
            write_figure(figure, Path(folder, "history.png"))

    def as_dict(self) -> dict[str, Any]:
        history = self._history
        diagnostics = {
            "method": history.method,
            "approximate": history.approximate,
            "members": history.members,
        }
        span = {"start": str(history.dates[0]), "steps": len(history.dates)}
        return span | self._updated.as_dict() | {"diagnostics": diagnostics}

    def __repr__(self) -> str:
        history = self._history
        dates, likely = history.dates, history.p_exceed >= 0.5
        method = history.method + ", which is approximate" * history.approximate
        if likely.any():
            first, last = dates[np.flatnonzero(likely.any(axis=1))[[0, -1]]]
            sites = f"{likely.any(axis=0).sum():,} of {counted(likely.shape[1], 'site')}"
            found = f"The trigger was probably reached at {sites}, in steps from {first} to {last}."
        else:
            highest = percent(history.p_exceed.max())
            found = f"The highest chance that any one site was at the trigger in a step is {highest}."
        return "\n".join(
            [repr(self._updated), f"History from {dates[0]} to {dates[-1]}, by {method}.", found]
        )
