"""High results that the last advice rested on, and that are no longer in the files."""

import pandas as pd

from habsmc.advice.evidence import DOUBTFUL, HIGH
from habsmc.advice.standing import Standings
from habsmc.study.calendar import RECENT_DAYS

KEYS = ["series", "site", "species", "date"]
COLUMNS = [*KEYS, "value", "missed_on"]


def _keyed(series: str, rows: pd.DataFrame) -> list[tuple[str, str, str, str, float]]:
    rows = rows[rows["date"].notna()]
    return [
        (series, row.site_name, row.species, f"{row.date:%Y-%m-%d}", row.value) for row in rows.itertuples()
    ]


def high_results(standings: Standings, earlier: pd.DataFrame | None, today: pd.Timestamp) -> pd.DataFrame:
    """Return `high-results.csv`: the high results that bear on today's advice, and those that have vanished.

    `earlier` is the table of the last advice. One of its rows has vanished if that site and species no longer
    has any row on that date which is or may be high. It then gets today's date as `missed_on`, and stays in
    the table for `RECENT_DAYS`, so that running the forecast again does not hide it.
    """
    bearing, in_files = [], set()
    for kind, standing in standings.items():
        bearing += _keyed(kind.name, standing.holding) + _keyed(kind.name, standing.recently(HIGH))
        rows = standing.evidence.rows
        rows = standing.named(rows[rows["verdict"].isin([HIGH, DOUBTFUL])])
        in_files |= {row[:-1] for row in _keyed(kind.name, rows)}
    table: list[tuple[object, ...]] = [(*row, "") for row in sorted(set(bearing))]
    for *key, value, missed_on in [] if earlier is None else earlier[COLUMNS].fillna("").to_numpy().tolist():
        missed_on = missed_on or f"{today:%Y-%m-%d}"
        if tuple(key) not in in_files and (today - pd.Timestamp(missed_on)).days <= RECENT_DAYS:
            table.append((*key, value, missed_on))
    return pd.DataFrame(table, columns=COLUMNS)
