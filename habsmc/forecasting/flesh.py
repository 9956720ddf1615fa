"""A forecast of toxin: that of its stocks, with the results and rules that advice on it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from habsmc.engines.ensemble import Ensemble
from habsmc.forecasting.forecast import Forecast
from habsmc.study.stocks import Stocks, as_stocks
from habsmc.study.toxin import Toxin


@dataclass(frozen=True, eq=False)
class FleshForecast:
    """`forecast` is of a `toxin_series`, as it stood on the day `today`.

    results  that study's samples up to then, even any from before its first step
    predict  draws from the same state to another horizon
    """

    forecast: Forecast
    toxin: Toxin
    today: pd.Timestamp
    results: pd.DataFrame
    predict: Callable[[int], Ensemble]

    @property
    def stocks(self) -> Stocks:
        return as_stocks(self.forecast.problem.sites)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per horizon, site and species."""
        return with_species(self.forecast.table, self.stocks)


def with_species(table: pd.DataFrame, stocks: Stocks) -> pd.DataFrame:
    """Turn a `site` column that names stocks into their sites, with `species` beside it."""
    labels = stocks.labels.iloc[pd.Index(stocks.names).get_indexer(table["site"])]
    table = table.assign(site=labels["site"].to_numpy())
    table.insert(table.columns.get_loc("site") + 1, "species", labels["species"].to_numpy())
    return table
