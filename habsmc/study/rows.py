"""The rows of a user's files of counts or toxin results, whether or not they reached the model.

The table has one row for each result that the model is given, after any sum or maximum. It also has one for
each row of the files that gave the model nothing, but that is or may be a result of the taxon or toxin.

    date     midnight on the day of sampling; NaT where it cannot be read
    time     the moment of sampling, where the file gives a time of day; otherwise NaT
    site     an index into the study's sites; `UNKNOWN_SITE` where the site cannot be told. A row that lies
             too far from every site to be used has the nearest one, if it may well belong there
    species  the shellfish; empty for counts, and where the file names none
    censor   as in `Study.samples`. Words such as "TNTC" are `ABOVE`; a blank is `COUNTED`
    value    the result or its bound; NaN where there is no number
    text     the result as the file has it
    doubt    empty for a result that the model is given; otherwise why it is not, as words that can follow
             "The result", such as "lies 556 m from Alder, and was left out"
    place    the file and row, such as "counts.csv, row 12"
"""

import pandas as pd

UNKNOWN_SITE = -1

ROW_TYPES = {
    "date": "datetime64[s]",
    "time": "datetime64[s]",
    "site": "int64",
    "species": "object",
    "censor": "int64",
    "value": "float64",
    "text": "object",
    "doubt": "object",
    "place": "object",
}


def no_rows() -> pd.DataFrame:
    """Return an empty table of rows."""
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in ROW_TYPES.items()})
