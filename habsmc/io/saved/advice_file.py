"""Tables of advice that an earlier run wrote, and that someone may since have edited."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from habsmc.advice.levels import ADVICE
from habsmc.io.atomic import newest
from habsmc.io.tables.csv_output import read_csv
from habsmc.runtime.errors import InputError


def read_advice(
    path: Path, columns: Sequence[str], dates: Sequence[str], keys: Sequence[str] = ("zone",)
) -> pd.DataFrame | None:
    """Return a table by zone, with its `advice`, `columns` and `dates`, or None if there is no such file.

    No two rows may agree in all the `keys`.
    """
    path = newest(path)
    if not path.exists():
        return None
    try:
        table = read_csv(path)
        if absent := [name for name in (*keys, "advice", *columns, *dates) if name not in table]:
            raise ValueError(f"it has no column {absent[0]}")
        for name in dates:
            table[name] = pd.to_datetime(table[name], format="%Y-%m-%d", errors="coerce")
        for name, parse in (
            ("result", pd.to_numeric),
            ("tests_needed", pd.to_numeric),
            ("result_date", pd.to_datetime),
        ):
            if name in table:
                table[name] = parse(table[name])
        risks = [name for name in table if name.endswith("risk")]
        table[risks] = table[risks].astype(float)
        faults = {
            "it has no rows": table.empty,
            "a date is not written as 2024-01-31": table[list(dates)].isna().any(axis=None),
            "a zone is blank, or is there twice": table["zone"].isna().any()
            or table.duplicated(list(keys)).any(),
            f"some advice is none of {', '.join(ADVICE)}": not table["advice"].isin(ADVICE).all(),
            "a risk is not from 0 to 1": ((table[risks] < 0) | (table[risks] > 1)).any(axis=None),
        }
        if found := [fault for fault, holds in faults.items() if holds]:
            raise ValueError(found[0])
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not as habsmc wrote it: {str(error).strip()}.") from error
    return table.set_index("zone")
