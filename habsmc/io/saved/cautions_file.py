"""`cautions.csv`: the warnings at the top of a report, for the overview to repeat."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from habsmc.advice.hazards import Caution
from habsmc.io.atomic import newest
from habsmc.io.tables.csv_output import read_csv

CAUTIONS = "cautions.csv"


def cautions_table(origin: str, cautions: Sequence[Caution]) -> pd.DataFrame:
    rows = [(origin, caution.check, caution.text, caution.kind) for caution in cautions]
    return pd.DataFrame(rows, columns=["origin", "check", "caution", "kind"])


def read_cautions(folder: Path, origin: pd.Timestamp) -> tuple[Caution, ...] | None:
    """Return the cautions of the forecast from `origin`.

    None if the file is missing, damaged or of another forecast.
    """
    with suppress(OSError, ValueError, KeyError):
        table = read_csv(newest(folder / CAUTIONS)).fillna("").astype(str)
        if table["origin"].eq(f"{origin:%Y-%m-%d}").all():
            return tuple(
                Caution(row["caution"], row.get("kind", ""), row["check"]) for row in table.to_dict("records")
            )
    return None
