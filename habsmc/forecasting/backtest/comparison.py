"""Paired differences between two backtests, on the cases that they share."""

import pandas as pd

from habsmc.forecasting.backtest.scores import margin_of_mean
from habsmc.runtime.streams import stream

SCORES = ["brier", "crps"]
CASE = ["origin", "date", "horizon", "site", "species", "observed"]


def shared_cases(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Join two tables of forecasts. The columns of the second that are not in `CASE` end in `_second`."""
    keys, tables = [name for name in CASE if name in first], []
    for table in (first, second):
        table = table.assign(origin=pd.to_datetime(table["origin"]), date=pd.to_datetime(table["date"]))
        table = table.assign(observed=table["observed"].map("{:.9g}".format)).astype(dict.fromkeys(keys, str))
        tables.append(
            table.assign(twin=table.groupby(keys, dropna=False).cumcount())[
                [*keys, "twin", "exceeded", *SCORES]
            ]
        )
    return tables[0].merge(tables[1], on=[*keys, "twin"], suffixes=("", "_second")).astype({"horizon": int})


def paired_differences(cases: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each horizon and score of some `shared_cases`, with the difference's interval."""
    tables = []
    for horizon, rows in cases.groupby("horizon"):
        first, second = rows[SCORES].to_numpy(), rows[[f"{name}_second" for name in SCORES]].to_numpy()
        margin = margin_of_mean(
            first - second, rows["origin"].to_numpy(), horizon, stream(0, "comparison", horizon)
        )
        difference = (first - second).mean(axis=0)
        columns = {"horizon": horizon, "score": SCORES, "samples": len(rows)}
        columns |= {
            "first_score": first.mean(axis=0),
            "second_score": second.mean(axis=0),
            "difference": difference,
        }
        tables.append(pd.DataFrame(columns | {"low": difference - margin, "high": difference + margin}))
    return pd.concat(tables, ignore_index=True)
