"""What a reader must know about the results before acting on the advice."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.evidence import DOUBTFUL, UNCLEAR
from habsmc.advice.findings import HELD
from habsmc.advice.hazards import Caution
from habsmc.advice.levels import CLOSE, OPEN
from habsmc.advice.standing import Standing
from habsmc.report.answer import in_use
from habsmc.report.wording import counted, full_day, listed, number
from habsmc.study.samples import ABOVE, NON_DETECT
from habsmc.study.series import CELLS, SERIES_KINDS, TOXIN

# The kinds of caution that are about the user's own rows. An overview repeats these at its top.
ROW_CAUTIONS = ("doubtful", "unplaced", "unclear", "vanished", "later", "units", "look back", "unchecked")

# Doubtful rows beyond the first of these share one caution, which lists at most the second.
MOST_APART, MOST_LISTED = 8, 40


def _in(species: str) -> str:
    return f" in {species}" if species else ""


def _row_words(row: Any) -> str:
    """Return a `named` row as, say, "900 in mussels at Alder on 3 Jan 2024 (flesh.csv, row 12)"."""
    bound = {ABOVE: ">", NON_DETECT: "<"}.get(row.censor, "")
    value = f"{bound}{number(row.value)}" if pd.notna(row.value) else f'"{row.text}"' if row.text else "blank"
    words = value + _in(row.species) + f" at {row.site_name}" * bool(row.site_name)
    words += f" on {full_day(row.date)}" if pd.notna(row.date) else ""
    return words + f" ({row.place})" * bool(row.place)


def _listed_rows(rows: pd.DataFrame, most: int) -> str:
    more = f"; and {len(rows) - most:,} more" * (len(rows) > most)
    return "; ".join(map(_row_words, rows[:most].itertuples())) + more


def _doubtful_rows(standing: Standing) -> Iterator[Caution]:
    kind, rows = standing.evidence.kind, standing.recently(DOUBTFUL)
    for row in rows[:MOST_APART].itertuples():
        doubt = row.doubt or f"is only a lower bound, and may be over the {kind.level}"
        outcome = (
            f"{row.zone} cannot be open"
            if row.zone
            else "Its zone cannot be told, so any open zone may be it"
        )
        text = f"The {kind.noun} {_row_words(row)} {doubt}. {outcome}. Correct the row, or sample again."
        yield Caution(text, "doubtful" if row.zone else "unplaced")
    rest = rows[MOST_APART:]
    for name, words, some in (
        ("doubtful", "keep their zones from opening", rest[rest["zone"] != ""]),
        ("unplaced", "cannot be placed in a zone", rest[rest["zone"] == ""]),
    ):
        if len(some):
            yield Caution(
                f"More rows that may be high, and that {words}: {_listed_rows(some, MOST_LISTED)}.", name
            )


def _row_cautions(standing: Standing) -> Iterator[Caution]:
    kind = standing.evidence.kind
    yield from _doubtful_rows(standing)
    if len(unclear := standing.recently(UNCLEAR)):
        unplaced = " The zone of a row without a site cannot be told." * bool((unclear["zone"] == "").any())
        yield Caution(
            f"A {kind.noun} that is blank, or whose detection limit is too high, keeps its zone from "
            f"opening: {_listed_rows(unclear, MOST_APART)}.{unplaced}",
            "unclear",
        )
    if len(later := standing.later_highs):
        yield Caution(
            f"This advice leaves out {counted(len(later), kind.noun)} from after "
            f"{full_day(standing.today)} at or over the {kind.level}: {_listed_rows(later, 3)}. Forecast to "
            "a later date before you act.",
            "later",
        )


def vanished_cautions(high_results: pd.DataFrame) -> Iterator[Caution]:
    """Yield a caution for each series that has lost rows of the table `high_results`."""
    for kind in SERIES_KINDS:
        gone = high_results[(high_results["missed_on"] != "") & (high_results["series"] == kind.name)]
        results = [
            f"{number(row.value)}{_in(row.species)} at {row.site} on {full_day(row.date)}"
            for row in gone.itertuples()
        ]
        if results:
            yield Caution(
                f"A {kind.noun} at or over the {kind.level}, on which earlier advice rested, has vanished "
                f"from the files or been lowered: {listed(results, MOST_LISTED)}. Unless the laboratory "
                "withdrew it, restore it, and do not reopen.",
                "vanished",
            )


def _count_cautions(decisions: Decisions) -> Iterator[Caution]:
    if decisions.forecasts[CELLS].problem.samples.empty:
        yield Caution("There are no samples yet, so this forecast rests on the model's priors alone.", "old")
    elif decisions.standings[CELLS].recent.empty:
        yield Caution("There is no recent water sample. Sample before acting.", "old")


def _toxin_cautions(decisions: Decisions) -> Iterator[Caution]:
    closures = in_use(decisions.closures)
    if not decisions.standings[TOXIN].stocks["recent"].any():
        yield Caution("There is no recent toxin result. Test before acting.", "old")
    untested = closures.loc[closures["toxin_risk"].isna() & (closures["advice"] == OPEN), "zone"].tolist()
    if untested:
        text = f"No flesh test has been taken at {listed(untested, 3)}, so only counts show it to be safe."
        yield Caution(text, "untested")


SERIES_CAUTIONS = {CELLS: _count_cautions, TOXIN: _toxin_cautions}


def cautions(decisions: Decisions) -> list[Caution]:
    """Return the cautions of a hazard's report, those about its rows first."""
    toxin, closures = decisions.study.toxin, in_use(decisions.closures)
    found = [Caution(text, "units") for text in (toxin.doubts if toxin else ())]
    for standing in decisions.standings.values():
        found += _row_cautions(standing)
    for kind, standing in decisions.standings.items():
        held = closures[(closures["advice"] == CLOSE) & (closures["reason"] == HELD)]
        if zones := held.loc[held["zone"].isin(standing.holding["zone"]), "zone"].tolist():
            tests = counted(standing.evidence.rule.tests, f"clean {kind.test}")
            text = f"Closed by a {kind.noun}: {listed(zones)}. Only {tests} in a row can end that."
            found.append(Caution(text, "held"))
    for kind in decisions.forecasts:
        found += SERIES_CAUTIONS[kind](decisions)
    return found
