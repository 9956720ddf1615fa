"""The kinds of series that a hazard can have: counts of its cells, and its toxin in shellfish."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesKind:
    """What a series is called, and where its files are kept.

    name       in tables, JSON and the record
    prefix     begins the names of its tables and figures in a results folder
    folder     within a results folder, holds its state and fit
    adjective  tells its fit or state from those of other kinds; empty, or ends in a space
    result     one of its results, where they are numbered
    noun       one of its results, where its value matters
    test       what is taken to get a result
    level      the threshold that its results are compared with
    unseen     says on a map that no recent result backs a low risk
    """

    name: str
    prefix: str
    folder: str
    adjective: str
    result: str
    noun: str
    test: str
    level: str
    unseen: str


CELLS = SeriesKind("cells", "", "", "", "sample", "count", "water sample", "trigger", "Samples say little")
TOXIN = SeriesKind(
    "toxin",
    "toxin-",
    "toxin",
    "toxin ",
    "toxin result",
    "toxin result",
    "flesh test",
    "limit",
    "No recent clean test",
)

# In the order in which they are tracked. Toxin shares the steps of the counts.
SERIES_KINDS = (CELLS, TOXIN)
