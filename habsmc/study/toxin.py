"""A study's `[toxin]` section: results in shellfish flesh, and the rules that go with them."""

from dataclasses import dataclass

import pandas as pd

RESULT_COLUMNS = ["date", "site", "species", "censor", "value", "error"]


@dataclass(frozen=True, eq=False)
class Toxin:
    """`threshold` is the regulatory limit, and `unit` only labels the outputs.

    results  as `Study.samples`, with a `species`, which is empty where the files name none
    doubts   why the results may not be in the unit of the limit, in words

    A closure ends after `clear_tests` results in a row under the limit, at least `clear_gap_days` apart.
    """

    results: pd.DataFrame
    threshold: float
    unit: str = ""
    clear_tests: int = 2
    clear_gap_days: int = 2
    doubts: tuple[str, ...] = ()
