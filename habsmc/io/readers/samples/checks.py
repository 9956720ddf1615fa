"""Checks on the results of all the samples tables together."""

import numpy as np
import pandas as pd

from habsmc.io.readers.settings import SamplesSection, ToxinSection
from habsmc.io.tables.names import name_key
from habsmc.io.tables.notes import Notes, counted, listed
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_YEARS


def place_of(rows: pd.DataFrame, position: int) -> str:
    return f"{rows['file'].iloc[position]}, row {rows['row'].iloc[position]}"


def check_dates(rows: pd.DataFrame, notes: Notes) -> None:
    """Refuse or point out a date that lies far from all the others, as a mistyped year does."""
    days = rows["date"].to_numpy("datetime64[D]").astype(np.int64)
    if not len(days):
        return
    farthest = int(np.argmax(np.abs(days - np.median(days))))
    odd = (
        f"{place_of(rows, farthest)}: the date {rows['date'].iloc[farthest]:%Y-%m-%d} is far from the others"
    )
    if np.ptp(days) > MAX_YEARS * 365.25:
        raise InputError(f"{odd}, and a study can span at most {MAX_YEARS} years. Correct it.")
    others = days[days != days[farthest]]
    if len(others) > 2 and np.abs(others - days[farthest]).min() > max(300, 0.25 * np.ptp(others)):
        notes.caution(f"{odd}. Check its year.")


def check_results(rows: pd.DataFrame, options: SamplesSection, notes: Notes) -> None:
    repeated = rows.duplicated(["content", "column", *(["name"] if "name" in rows else [])]).to_numpy()
    if repeated.any():
        notes.caution(
            f"Kept {counted(int(repeated.sum()), 'repeated row')}, each the same as another in every column "
            f"(the first is {place_of(rows, int(np.argmax(repeated)))}). Delete any that were entered twice."
        )
    taxa = sorted({name_key(taxon): taxon for taxon in rows["taxon"].unique() if taxon}.values())
    if len(taxa) > 1 and options.combine is None and isinstance(options, ToxinSection):
        raise InputError(
            f"The toxin results are for {listed(taxa)}, and a study follows one toxin. Choose it with "
            'toxin.where or toxin.value. To add up the forms of one toxin, set toxin.combine = "sum".'
        )
    if len(taxa) > 1 and options.combine is None:
        notes.caution(
            f"The results for {listed(taxa)} were all taken as replicates of one thing. Choose one with "
            f"{options.key('where')}, {options.key('taxon')} or {options.key('value')}, or set "
            f'{options.key("combine")} to "sum", "max" or "replicates".'
        )
