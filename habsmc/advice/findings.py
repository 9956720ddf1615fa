"""Findings: the grounds on which a zone is not open. A zone takes the advice of its most severe one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.levels import URGENCY
from habsmc.study.series import SERIES_KINDS, SeriesKind

# Why a zone has its advice. Of findings that are equally severe, the earlier reason is the one shown.
HELD = "held"  # a result holds it closed
UNTESTED = "untested"  # its latest count is high, and it has no recent clean flesh test
DOUBTFUL_ROW = "doubtful"  # a recent row may be high
HIGH_RESULT = "high"  # a recent result was high
RISK = "risk"  # the forecast
UNCLEAR_ROW = "unclear"  # a recent row is blank, or its detection limit is too high
LAPSED = "lapsed"  # a count closed it, and sampling stopped before it was cleared
UNTRUSTED = "untrusted"  # the filter has failed there
UNSAMPLED = "unsampled"  # too few recent clean results
NONE_AGAINST = "clean"  # it is open
REASONS = (
    HELD,
    UNTESTED,
    DOUBTFUL_ROW,
    HIGH_RESULT,
    RISK,
    UNCLEAR_ROW,
    LAPSED,
    UNTRUSTED,
    UNSAMPLED,
    NONE_AGAINST,
)


class Finding(NamedTuple):
    """One ground for advice other than `open`, which rests on the series `basis`.

    species  None where it holds for every species of the zone
    result_site, result_species, result, result_date  the row behind it, if there is one
    tests_needed  the clean results that would end it, for a closure by a result
    """

    advice: str
    reason: str
    basis: SeriesKind
    zone: str
    species: str | None = None
    result_site: str | None = None
    result_species: str | None = None
    result: float = np.nan
    result_date: pd.Timestamp | None = None
    tests_needed: int = 0

    @property
    def rank(self) -> tuple[int, bool, int, int]:
        """Return a key that sorts the most severe first.

        A closure by a result leads, and then toxin comes before cells.
        """
        order = SERIES_KINDS.index(self.basis)
        return URGENCY[self.advice], self.reason != HELD, -order, REASONS.index(self.reason)


def of_rows(advice: str, reason: str, basis: SeriesKind, rows: pd.DataFrame) -> Iterable[Finding]:
    """Yield a finding for each `named` row that has a zone.

    A result that the model was given holds for its own species. Any other may be of every species.
    """
    rows = rows[rows["zone"] != ""]
    needed = rows.get("tests_needed", [0] * len(rows))
    for row, tests in zip(rows.itertuples(), needed, strict=True):
        species = row.species if row.species and not row.doubt else None
        result = row.site_name, row.species or None, row.value, row.date
        yield Finding(advice, reason, basis, row.zone, species, *result, tests)
