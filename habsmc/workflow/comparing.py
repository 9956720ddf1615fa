"""`compare`: which of several backtests forecast better, on the cases that they share."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from habsmc.forecasting.backtest.comparison import CASE, SCORES, paired_differences, shared_cases
from habsmc.io.atomic import newest
from habsmc.io.locking import locked
from habsmc.io.saved.source_file import read_source
from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.runtime.errors import InputError, warn
from habsmc.study.series import SERIES_KINDS
from habsmc.workflow.arguments import Folder
from habsmc.workflow.backtest_result import BacktestResult, ProgrammeBacktest
from habsmc.workflow.folder_names import USUAL_FOLDER, named_folders
from habsmc.workflow.outputs import write_figure, written_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Backtested = str | Path | BacktestResult | ProgrammeBacktest
NEEDED = {*CASE, *SCORES, "exceeded"} - {"species"}


@dataclass(frozen=True, repr=False)
class Comparison:
    """`table` is `comparison.csv`: a row for each pair, series, horizon and score."""

    table: pd.DataFrame

    def figure(self) -> "Figure":
        """Draw each difference with its interval."""
        from habsmc.report.figures.comparison import comparison_figure

        return comparison_figure(self.table)

    def save(self, folder: str | Path) -> None:
        """Write `comparison.csv` and `comparison.png`."""
        with locked(folder), written_together(Path(folder)):
            write_csv(self.table, Path(folder, "comparison.csv"))
            write_figure(self.figure(), Path(folder, "comparison.png"))

    def as_dict(self) -> dict[str, Any]:
        return {"comparison": self.table.to_dict("records")}

    def __repr__(self) -> str:
        shown = self.table.assign(better=self.table["better"].replace("", "not clear"))
        return "Lower scores are better.\n" + shown.to_string(index=False, float_format="{:.4f}".format)


def _saved_tables(folder: Path) -> dict[str, pd.DataFrame]:
    tables = {}
    if (folder / USUAL_FOLDER).is_dir() and not any(folder.glob("*backtest*.csv")):
        folder /= USUAL_FOLDER
    for hazard, kind in itertools.product(read_source(folder).get("hazards") or [""], SERIES_KINDS):
        if (path := newest(folder / hazard / f"{kind.prefix}backtest.csv")).is_file():
            try:
                table = read_csv(path)
                table[[*NEEDED]].astype(dict.fromkeys([*SCORES, "observed", "horizon"], float))
            except (ValueError, KeyError) as error:
                raise InputError(
                    f"{path} is not as habsmc wrote it ({error}). Run the backtest again."
                ) from error
            tables[f"{hazard} {kind.name}".strip()] = table
    if not tables:
        raise InputError(f"{folder} holds no backtest. Give a results folder of `habsmc backtest`.")
    return tables


def _tables(result: Backtested) -> dict[str, pd.DataFrame]:
    """Return the forecasts of each series, under a name such as "cells" or "dsp toxin"."""
    if isinstance(result, BacktestResult):
        return {kind.name: series.found.forecasts for kind, series in result._series.items()}
    if isinstance(result, ProgrammeBacktest):
        return {
            f"{name} {series}": table
            for name, own in result.hazards.items()
            for series, table in _tables(own).items()
        }
    return _saved_tables(Path(result))


def _named(results: Iterable[Backtested] | Mapping[str, Backtested]) -> Mapping[str, Backtested]:
    if isinstance(results, Mapping):
        return results
    items = [results] if isinstance(results, Backtested) else list(results)
    if len(folders := [Path(item).absolute() for item in items if isinstance(item, str | Path)]) == len(
        items
    ):
        return named_folders(folders)
    return {f"backtest {number}": item for number, item in enumerate(items, 1)}


def _pair(
    names: tuple[str, str], series: str, first: pd.DataFrame, second: pd.DataFrame
) -> pd.DataFrame | None:
    cases, both = shared_cases(first, second), f"{names[0]} and {names[1]}"
    if cases.empty:
        return None
    if (cases["exceeded"] != cases["exceeded_second"]).any():
        raise InputError(f"{both} were scored against different thresholds. Backtest both with the same one.")
    if len(cases) < max(len(first), len(second)):
        warn(
            f"{both} share {len(cases):,} of their {len(first):,} and {len(second):,} forecasts of {series}. "
            f"Only those are compared."
        )
    table = paired_differences(cases)
    better = pd.Series("", table.index).mask(table["high"] < 0, names[0]).mask(table["low"] > 0, names[1])
    return (
        pd.DataFrame({"first": names[0], "second": names[1], "series": series}, table.index)
        .join(table)
        .assign(better=better)
    )


def compare(results: Iterable[Backtested] | Mapping[str, Backtested], *, out: Folder = None) -> Comparison:
    """Compare each pair of backtests on the results that both forecast from the same origin.

    Args:
        results: Two or more results of `backtest`, or their folders. A mapping gives them names.
        out: A folder for `comparison.csv` and `comparison.png`.

    Returns:
        A result with `table`, `figure()` and `save(folder)`.

    Raises:
        InputError: If there are fewer than two, or a pair has different thresholds or shares no case.
    """
    tables = {str(name): _tables(result) for name, result in _named(results).items()}
    if len(tables) < 2:
        raise InputError("A comparison needs two backtests or more. Give the results folder of each.")
    found = []
    for first, second in itertools.combinations(tables, 2):
        shared = [series for series in tables[first] if series in tables[second]]
        pairs = (
            _pair((first, second), series, tables[first][series], tables[second][series]) for series in shared
        )
        if not (own := [table for table in pairs if table is not None]):
            raise InputError(
                f"{first} and {second} share no forecast. Backtest both on the same samples, with the same "
                f"dates, time.start and time.step_days."
            )
        found += own
    result = Comparison(pd.concat(found, ignore_index=True))
    if out is not None:
        result.save(out)
    return result
