"""One list of where to sample water and test flesh, over several hazards."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from habsmc.advice import findings, next_tests

WATER, FLESH = "water", "flesh"
COLUMNS = ["site", "zone", "take", "species", "date", "reason"]
INFORMATIVE = "informative"

# Most urgent first: what may be harvested while unsafe, then what would end a closure, then routine.
REASON_ORDER = (
    *(findings.DOUBTFUL_ROW, next_tests.DOUBT, next_tests.RISK, next_tests.CELLS, findings.UNCLEAR_ROW),
    *(findings.HELD, next_tests.REOPENING, findings.LAPSED, next_tests.OVERDUE, INFORMATIVE),
)


def hazard_visits(resamples: pd.DataFrame, tests: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """Return `COLUMNS` from one hazard's three lists, any of which may be empty. A resample has no date."""
    lists = (
        resamples.assign(take=WATER),
        tests.assign(take=FLESH),
        samples.assign(take=WATER, reason=INFORMATIVE),
    )
    rows = [row for table in lists for row in table.reindex(columns=COLUMNS).to_dict("records")]
    table = pd.DataFrame(rows, columns=COLUMNS)
    return table.assign(
        date=pd.to_datetime(table["date"]), species=table["species"].astype(object).fillna("")
    )


def joint_visits(by_hazard: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each site and thing to take there, the most urgent first.

    It has the earliest date and the most urgent reason that any hazard gave, and names the `hazards`.
    """
    visits: dict[tuple[str, str, str], list[dict[str, Any]]] = {}
    for name, table in by_hazard.items():
        for place, row in enumerate(table[table["reason"].isin(REASON_ORDER)].to_dict("records")):
            row |= {"hazard": name, "order": (REASON_ORDER.index(row["reason"]), place)}
            visits.setdefault((row["site"], row["take"], row["species"]), []).append(row)
    rows = []
    for calls in visits.values():
        calls.sort(key=lambda call: call["order"])
        dates = pd.Series([call["date"] for call in calls], dtype="datetime64[s]")
        hazards = "; ".join(dict.fromkeys(str(call["hazard"]) for call in calls))
        rows.append(calls[0] | {"date": dates.min(skipna=False), "hazards": hazards})
    table = pd.DataFrame(rows, columns=[*COLUMNS, "hazards", "order"])
    return table.sort_values("order", kind="stable", ignore_index=True).drop(columns="order")
