"""Why a zone has its advice, and what would end a closure, in plain words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from habsmc.advice import findings
from habsmc.report.wording import counted, full_day, number
from habsmc.study.series import CELLS, SERIES_KINDS, SeriesKind

Row = Mapping[str, Any]

# The gaps are filled from the series on which the advice rests.
REASON_WORDS = {
    findings.HELD: "{result}",
    findings.UNTESTED: "{result}, and no recent clean flesh test",
    findings.DOUBTFUL_ROW: "A row that may be high: {result}",
    findings.HIGH_RESULT: "Recently high: {result}",
    findings.RISK: "Forecast of {kind.name}{species}",
    findings.UNCLEAR_ROW: "A {kind.test} of {date} is blank or unclear",
    findings.LAPSED: "Never cleared after {result}",
    findings.UNTRUSTED: "The forecast has failed here",
    findings.UNSAMPLED: "No recent clean {kind.test}{species}",
    findings.NONE_AGAINST: "",
}


def _text(row: Row, column: str) -> str:
    return "" if pd.isna(value := row.get(column)) else str(value)


def _kind(row: Row) -> SeriesKind:
    return next((kind for kind in SERIES_KINDS if kind.name == row.get("basis")), CELLS)


def grounds(row: Row) -> str:
    """Return what lies behind the advice in a row of a closures table, a species table or an overview."""
    kind, species, site = _kind(row), _text(row, "species"), _text(row, "result_site")
    date = full_day(row["result_date"]) if _text(row, "result_date") else "an unknown date"
    value = f" of {number(row['result'])}" if _text(row, "result") else ""
    result = kind.noun + value
    result += f" in {species}" * bool(species and kind != CELLS)
    result += f" at {site}" * (site not in ("", row["zone"])) + f" on {date}"
    words = REASON_WORDS.get(_text(row, "reason"), "")
    of_species = f" in {species}" * bool(species and kind != CELLS)
    words = words.format(kind=kind, result=result, date=date, species=of_species)
    if _text(row, "borderline") == "True":
        words = f"{words} (borderline)" if words else "borderline"
    return words[:1].upper() + words[1:]


def reopening_condition(row: Row) -> str:
    """Return the clean results that a row's zone still needs, or nothing."""
    if not _text(row, "tests_needed") or not row["tests_needed"]:
        return ""
    by_result = _text(row, "reason") in (findings.HELD, findings.LAPSED)
    return (
        f"Needs {counted(int(row['tests_needed']), 'clean ' + (_kind(row).test if by_result else 'result'))}"
    )
