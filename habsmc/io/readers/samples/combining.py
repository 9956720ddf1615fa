"""One result from the several that a sample has, as for its species."""

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.checks import place_of
from habsmc.io.readers.samples.result_cells import BLANK, UNLISTED
from habsmc.io.readers.samples.selection import SET_ASIDE
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.notes import Notes, counted
from habsmc.study.rows import ROW_TYPES, no_rows
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.toxin import RESULT_COLUMNS

COLUMNS = ["date", "site", "censor", "value", "error"]
ORIGIN = ["time", "text", "file", "row"]


def _visit(rows: pd.DataFrame) -> list[str]:
    """Return the columns that results of one thing share. Those of different shellfish are never combined."""
    return ["date", "site", *["species"] * ("species" in rows)]


def _combined(rows: pd.DataFrame, how: str, notes: Notes) -> pd.DataFrame:
    """Return one result for each group of rows.

    A non-detect adds nothing to a count. Non-detects alone give one, with the highest of their limits.
    """
    keys = _visit(rows) + ["sample"] * (how == "sum")
    if how == "sum":  # a taxon that comes again is of another sample
        repeat = rows.groupby([*keys, "taxon", "variant"], dropna=False).cumcount() * (rows["taxon"] != "")
        rows, keys = rows.assign(repeat=repeat), [*keys, "repeat"]
        if again := int((repeat > 0).sum()):
            notes.caution(
                f"Took {counted(again, 'result')} for separate samples, since the same site and date already "
                f"had that "
                'taxon. If they are to be added up, give each sample its name in a column headed "sample id".'
            )
    rows = rows.assign(detected=rows["censor"] != NON_DETECT)
    rows = rows[rows["detected"] == rows.groupby(keys)["detected"].transform("any")]
    # Sorting makes the rounding of a sum independent of the order of the user's rows.
    rows = rows.sort_values(["value", "error"], na_position="first")
    if how == "max":  # a bound below the highest count says nothing more
        rows = rows[~(rows["value"] < rows.groupby(keys)["value"].transform("max"))]
    groups = rows.groupby(keys)
    result = groups.agg(censor=("censor", "max"), value=("value", "max"), error=("error", "last"))
    result[ORIGIN] = groups[ORIGIN].last()  # of the highest
    if how == "sum":
        share = rows["value"] / groups["value"].transform("sum")
        variance = rows.assign(variance=(share * rows["error"]) ** 2).groupby(keys)["variance"].sum()
        detected = result["censor"].isin([COUNTED, ABOVE])
        result["value"] = groups["value"].sum().where(detected, result["value"])
        result["error"] = np.sqrt(variance).where(detected, result["error"])
        result["text"] = (rows["text"] + " + ").groupby(groups.ngroup()).sum().str[:-3].to_numpy()
    return result.reset_index()


def _with_unlisted(rows: pd.DataFrame, options: SamplesSection, notes: Notes) -> pd.DataFrame:
    """Make one non-detect, with the highest of its rows' limits, of each site and date without the taxon."""
    other = rows["censor"].isin([UNLISTED, BLANK])
    visit = rows.groupby(_visit(rows), dropna=False).ngroup()
    unlisted = rows[other & ~visit.isin(visit[~other & (rows["doubt"] != SET_ASIDE)])].sort_values(
        ["censor", "value"], na_position="first"
    )
    unlisted = unlisted[unlisted["doubt"] == ""].drop_duplicates(_visit(rows), keep="last").sort_index()
    empty = ((unlisted["censor"] == BLANK) & (options.blank == "missing")).to_numpy()
    key = options.key("taxon")
    notes.say(f"Samples that do not list the taxon, and so are non-detects: {(~empty).sum():,} ({key}).")
    if empty.any():
        remedy = f'if that means none were found, set {options.key("blank")} = "not_detected"'
        what = f"sample{{s}} with no result for any taxon; {remedy}"
        notes.leave_out(int(empty.sum()), what, place_of(unlisted, int(np.argmax(empty))))
    unlisted = unlisted.assign(
        censor=np.where(empty, COUNTED, NON_DETECT),
        value=unlisted["value"].mask(empty),
        error=0.0,
        text=np.where(empty, "", "not listed"),
        doubt=np.where(empty, "is blank", ""),
    )
    return pd.concat([rows[~other], unlisted], ignore_index=True)


def _as_evidence(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the table that `study.rows` describes."""
    places = [
        f"{file}, row {row}" for file, row in zip(rows["file"].tolist(), rows["row"].tolist(), strict=True)
    ]
    rows = rows.assign(species=rows.get("species", ""), place=pd.Series(places, rows.index, object))
    return (
        rows[list(ROW_TYPES)]
        .astype(ROW_TYPES)
        .sort_values(["date", "site"], ignore_index=True, kind="stable")
    )


def finished_samples(
    rows: pd.DataFrame, options: SamplesSection, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the results for the model, and the table of all rows that `study.rows` describes."""
    how = options.combine
    if options.taxon and len(rows):
        rows = _with_unlisted(rows, options, notes)
    sound = (rows["doubt"] == "").to_numpy()
    rows, unused = rows[sound], rows[~sound]
    if how in ("sum", "max") and len(rows):
        before, rows = len(rows), _combined(rows, how, notes)
        what = "summing those of each sample" if how == "sum" else "taking the highest at each site and date"
        notes.say(
            f"Made {counted(before, 'result')} into {len(rows):,} by {what} ({options.key('combine')})."
        )
    types = dict(zip(COLUMNS, ("datetime64[s]", np.int64, np.int64, float, float), strict=True))
    columns = RESULT_COLUMNS if "species" in rows else COLUMNS
    evidence = _as_evidence(
        pd.concat([rows.assign(doubt=""), unused]) if len(unused) else rows.assign(doubt="")
    )
    return rows[columns].astype(types).sort_values(columns, ignore_index=True), evidence


def no_samples() -> pd.DataFrame:
    """Return what `read_samples` would for a file without rows."""
    return no_rows().assign(error=0.0, file="", row=0, sample=0).drop(columns="species")
