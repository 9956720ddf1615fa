"""A study's `[toxin]` section: results in shellfish flesh, and the rules that go with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

RESULT_COLUMNS = ["date", "site", "species", "censor", "value", "error"]


@dataclass(frozen=True, eq=False)
class Toxin:
    """`threshold` is the regulatory limit, and `unit` only labels the outputs.

    results         as `Study.samples`, with a `species`, which is empty where the files name none
    doubts          why the results may not be in the unit of the limit, in words
    rows            what the files hold, used or not, as `study.rows` describes; None without files
    species_limits  the limit of each species, by its name in `results` or `rows`, that has one of its own

    A closure ends after `clear_tests` results in a row under the limit, at least `clear_gap_days` apart.
    """

    results: pd.DataFrame
    threshold: float
    unit: str = ""
    clear_tests: int = 2
    clear_gap_days: int = 2
    doubts: tuple[str, ...] = ()
    rows: pd.DataFrame | None = None
    species_limits: Mapping[str, float] = field(default_factory=dict)

    def limit_of(self, species: str) -> float:
        """Return the regulatory limit for a species."""
        return self.species_limits.get(species, self.threshold)
