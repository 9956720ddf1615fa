"""One result from the several that a sample has, as for its species."""

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.checks import place_of
from habsmc.io.readers.samples.result_cells import BLANK, UNLISTED
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.notes import Notes, counted
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.toxin import RESULT_COLUMNS

COLUMNS = ["date", "site", "censor", "value", "error"]


def _visit(rows: pd.DataFrame) -> list[str]:
    """The columns that results of one thing share. Those of different shellfish are never combined."""
    return ["date", "site", *["species"] * ("species" in rows)]


def _combined(rows: pd.DataFrame, how: str, notes: Notes) -> pd.DataFrame:
    """A non-detect adds nothing to a count. Non-detects alone give one, with the highest of their limits."""
    keys = _visit(rows) + ["sample"] * (how == "sum")
    if how == "sum" and (again := int((rows.duplicated([*keys, "taxon"]) & (rows["taxon"] != "")).sum())):
        notes.caution(
            f"The sums include {counted(again, 'result')} for a taxon that the same site and date "
            'already had. If they are from separate samples, tell them apart in a column named "sample id".'
        )
    rows = rows.assign(detected=rows["censor"] != NON_DETECT)
    rows = rows[rows["detected"] == rows.groupby(keys)["detected"].transform("any")]
    # Sorting makes the rounding of a sum independent of the order of the user's rows.
    rows = rows.sort_values(["value", "error"], na_position="first")
    if how == "max":  # a bound below the highest count says nothing more
        rows = rows[~(rows["value"] < rows.groupby(keys)["value"].transform("max"))]
    groups = rows.groupby(keys)
    result = groups.agg(censor=("censor", "max"), value=("value", "max"), error=("error", "last"))
    if how == "sum":
        share = rows["value"] / groups["value"].transform("sum")
        variance = rows.assign(variance=(share * rows["error"]) ** 2).groupby(keys)["variance"].sum()
        detected = result["censor"].isin([COUNTED, ABOVE])
        result["value"] = groups["value"].sum().where(detected, result["value"])
        result["error"] = np.sqrt(variance).where(detected, result["error"])
    return result.reset_index()


def _with_unlisted(rows: pd.DataFrame, key: str, notes: Notes) -> pd.DataFrame:
    """One non-detect, with the highest of its rows' limits, for each site and date without the taxon."""
    other = rows["censor"].isin([UNLISTED, BLANK])
    visit = rows.groupby(_visit(rows)).ngroup()
    unlisted = rows[other & ~visit.isin(visit[~other])].sort_values(["censor", "value"], na_position="first")
    unlisted = unlisted.drop_duplicates(_visit(rows), keep="last").sort_index()
    notes.say(f"Samples that do not list the taxon, and so are non-detects: {len(unlisted):,} ({key}).")
    if len(empty := unlisted[unlisted["censor"] == BLANK]):
        notes.caution(
            f"Samples with no result for any taxon were taken as non-detects too: {len(empty):,}, from "
            f"{place_of(empty, 0)}. Remove any that have not been examined yet."
        )
    results = rows[rows["censor"] <= ABOVE]
    return pd.concat([results, unlisted.assign(censor=NON_DETECT, error=0.0)], ignore_index=True)


def finished_samples(rows: pd.DataFrame, options: SamplesSection, notes: Notes) -> pd.DataFrame:
    """The table that `Study.samples` or `Toxin.results` describes, from one that has `site`."""
    how = options.combine
    if options.taxon and len(rows):
        rows = _with_unlisted(rows, options.key("taxon"), notes)
    if how in ("sum", "max") and len(rows):
        before, rows = len(rows), _combined(rows, how, notes)
        what = "summing those of each sample" if how == "sum" else "taking the highest at each site and date"
        notes.say(
            f"Made {counted(before, 'result')} into {len(rows):,} by {what} ({options.key('combine')})."
        )
    types = dict(zip(COLUMNS, ("datetime64[s]", np.int64, np.int64, float, float), strict=True))
    columns = RESULT_COLUMNS if "species" in rows else COLUMNS
    return rows[columns].astype(types).sort_values(columns, ignore_index=True)


def no_samples() -> pd.DataFrame:
    return finished_samples(pd.DataFrame(columns=COLUMNS), SamplesSection.model_validate({}), Notes())
