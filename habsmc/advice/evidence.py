"""Every row of a series, whether or not the model was given it, and what it shows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.advice.holds import ClearingRule, results_by_day
from habsmc.forecasting.forecast import NO_THRESHOLD
from habsmc.runtime.errors import InputError
from habsmc.study.hazard_series import last_date
from habsmc.study.rows import ROW_TYPES
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.study.sites import Sites
from habsmc.study.study import Study

# What a row shows.
CLEAN = "clean"  # it is used, and is definitely under the limit
HIGH = "high"  # it is used, and is at or over the limit
DOUBTFUL = "doubtful"  # it is high but not used, or it has no upper bound
UNCLEAR = "unclear"  # it has no value, or its detection limit is too high to show anything
IGNORED = "ignored"  # it is low, but not used, and so backs nothing

# Water moves on, so a closure by a count lapses if its site goes unsampled for this long.
COUNT_LAPSE_DAYS = 35
# A clean flesh test no longer counts toward reopening once it has waited this long for the next.
CLEAN_TEST_DAYS = 60


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows of one series of a hazard.

    rows       the columns of `study.rows`, and these:
               `limit`    the trigger, or the regulatory limit of its species
               `verdict`  what it shows, such as `CLEAN`
               `closes`   whether it is used, and closes its zone
               `clears`   whether it is used, and counts toward reopening
    rule       what ends a closure by one of them
    last_used  the date of the last result of any of the hazard's series that the model can be given
    """

    kind: SeriesKind
    sites: Sites
    unit: str
    rows: pd.DataFrame
    rule: ClearingRule
    last_used: pd.Timestamp

    @cached_property
    def days(self) -> pd.DataFrame:
        """`results_by_day` of the rows that bear on a closure."""
        rows = self.rows
        counted = (rows["doubt"] == "") | (rows["verdict"] == DOUBTFUL)
        rows = rows[counted & (rows["site"] >= 0) & rows["date"].notna()]
        return results_by_day(rows.assign(clean=rows["verdict"] == CLEAN, high=rows["verdict"] == HIGH))


def _all_rows(results: pd.DataFrame, rows: pd.DataFrame | None) -> pd.DataFrame:
    """Return the model's results, each with what `rows` knows of it, and then the rows that it lacks."""
    keys = ["date", "site", "species", "censor", "value"]
    table = results[keys].astype({name: ROW_TYPES[name] for name in keys})
    if rows is None:
        return table.assign(time=pd.NaT, text="", doubt="", place="").astype(ROW_TYPES)
    used, unused = rows[rows["doubt"] == ""], rows[rows["doubt"] != ""]
    numbered = [each.assign(twin=each.groupby(keys, dropna=False).cumcount()) for each in (table, used)]
    table = numbered[0].merge(numbered[1], "left", [*keys, "twin"]).drop(columns="twin")
    table = table.fillna(dict.fromkeys(("text", "doubt", "place"), "")).astype(ROW_TYPES)
    return pd.concat([table, unused], ignore_index=True) if len(unused) else table


def _judged(rows: pd.DataFrame, limit: pd.Series, closing: pd.Series, *, strict: bool) -> pd.DataFrame:
    """Return the rows with a verdict on each.

    With `strict`, a non-detect is clean only if its detection limit is under the limit, and not at it.
    """
    used, value, censor = rows["doubt"] == "", rows["value"], rows["censor"]
    detected = censor != NON_DETECT

    def is_under(level: pd.Series) -> pd.Series:
        too_coarse = value >= level if strict else value > level
        return (~detected & ~too_coarse) | ((censor == COUNTED) & (value < level))

    under, high = is_under(limit), detected & (value >= limit)
    cases = [under & used, under, high & used, high | (censor == ABOVE)]
    return rows.assign(
        limit=limit,
        verdict=np.select(cases, [CLEAN, IGNORED, HIGH, DOUBTFUL], UNCLEAR),
        closes=used & detected & (value >= closing),
        clears=used & is_under(closing),
    )


def _of_counts(study: Study) -> tuple[pd.DataFrame, str, ClearingRule] | None:
    choices, rows = study.forecast, _all_rows(study.samples.assign(species=""), study.rows)
    if choices.threshold is None and study.toxin and study.samples.empty:
        return None
    if choices.threshold is None:
        raise InputError(NO_THRESHOLD)
    closing = choices.closing_level or (np.inf if study.toxin else choices.threshold)
    levels = (pd.Series(level, rows.index, float) for level in (min(choices.threshold, closing), closing))
    rule = ClearingRule(choices.clear_tests, choices.clear_gap_days, lapse_days=COUNT_LAPSE_DAYS)
    return _judged(rows, *levels, strict=False), choices.unit, rule


def _of_toxin(study: Study) -> tuple[pd.DataFrame, str, ClearingRule] | None:
    if (toxin := study.toxin) is None:
        return None
    rows = _all_rows(toxin.results, toxin.rows)
    limit = rows["species"].map(toxin.limit_of).astype(float)
    # A row whose species cannot be told may be of the one with the lowest limit.
    limit[(rows["doubt"] != "") & (rows["species"] == "")] = min(
        [toxin.threshold, *toxin.species_limits.values()]
    )
    rule = ClearingRule(toxin.clear_tests, toxin.clear_gap_days, clean_days=CLEAN_TEST_DAYS)
    return _judged(rows, limit, limit, strict=True), toxin.unit, rule


# For each kind of series: its judged rows, their unit and its rule, or None if the study lacks it.
_JUDGES: dict[SeriesKind, Callable[[Study], tuple[pd.DataFrame, str, ClearingRule] | None]] = {
    CELLS: _of_counts,
    TOXIN: _of_toxin,
}


def gather_evidence(study: Study) -> dict[SeriesKind, Evidence]:
    """Return the evidence of each series of a hazard, over all dates."""
    last, evidence = pd.Timestamp(last_date(study)), {}
    for kind, judge in _JUDGES.items():
        if found := judge(study):
            rows, unit, rule = found
            evidence[kind] = Evidence(kind, study.sites, unit, rows, rule, last)
    return evidence
