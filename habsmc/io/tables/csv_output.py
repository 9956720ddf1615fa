"""CSV files that spreadsheets show as typed and that scripts read back unchanged."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from habsmc.io.atomic import replacing

# A spreadsheet runs text that starts like this as a formula, unless an apostrophe comes first. Text that
# already has apostrophes there gets one more, so that reading can always take one off.
FORMULA = re.compile(r"'*\s*[=+\-@]")
PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?([eE][+-]?\d+)?")
NAME_COLUMNS = (
    "site",
    "zone",
    "informs",
    "centre",
    "source",
    "destination",
    "species",
    "result_site",
    "hazard",
)


def escape(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and FORMULA.match(cell) and not PLAIN_NUMBER.fullmatch(cell)
    return "'" + cell if is_formula else cell


def unescape(cell: Any) -> Any:
    return cell[1:] if isinstance(cell, str) and cell.startswith("'") and FORMULA.match(cell) else cell


def _map_text(frame: pd.DataFrame, change: Any) -> pd.DataFrame:
    changed = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            changed.isetitem(position, frame.iloc[:, position].astype(object).map(change))
    return changed.rename(columns=change)


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Return a table as CSV in UTF-8, without the index.

    Excel needs a byte-order mark to show anything beyond ASCII, but Python's `csv` module leaves the mark
    on the first column's name unless told `utf-8-sig`. So only a file that needs the mark gets it.
    """
    text = _map_text(frame, escape).to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def write_csv(frame: pd.DataFrame, path: str | Path, *, or_beside: bool = True) -> None:
    """Write `csv_bytes` atomically. `or_beside` is that of `replacing`."""
    content = csv_bytes(frame)
    with replacing(path, or_beside=or_beside) as temporary:
        temporary.write_bytes(content)


def read_csv(path: str | Path) -> pd.DataFrame:
    """Read what `write_csv` wrote. Sites and zones stay text, even `001` or `NA`; so do dates."""
    frame = pd.read_csv(
        path,
        encoding="utf-8-sig",
        dtype=dict.fromkeys(NAME_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
    )
    return _map_text(frame, unescape)
