"""The kinds of series that a hazard can have: counts of its cells, and its toxin in shellfish."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SeriesKind:
    """What a series is called, and where its files are kept.

    name       in tables, JSON and the record
    prefix     begins the names of its tables and figures in a results folder
    folder     within a results folder, holds its state and fit
    adjective  tells its fit or state from those of other kinds; empty, or ends in a space
    result     one of its results, in a sentence
    test       what is taken to get a result
    level      the threshold that its results are compared with
    """

    name: str
    prefix: str
    folder: str
    adjective: str
    result: str
    test: str
    level: str


CELLS = SeriesKind("cells", "", "", "", "sample", "water sample", "trigger")
TOXIN = SeriesKind("toxin", "toxin-", "toxin", "toxin ", "toxin result", "flesh test", "limit")

# In the order in which they are tracked. Toxin shares the steps of the counts.
SERIES_KINDS = (CELLS, TOXIN)
