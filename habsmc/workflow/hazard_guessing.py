"""Which hazards `init` proposes for files that hold several taxa or toxins. Each is only a suggestion."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import position_columns
from habsmc.io.readers.samples.columns import find_site, result_columns, species_column, taxon_columns
from habsmc.io.readers.samples.reader import sample_tables
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.date_columns import date_columns
from habsmc.io.tables.grid import Source
from habsmc.io.tables.names import NameIndex
from habsmc.io.tables.notes import Notes, listed

# Each syndrome, with patterns for the names of its toxins and of the algae that make them.
SYNDROMES = {
    "dsp": (r"\b(dsp|dst|oa|dtx\d?)\b|o[kc]ada|dinophysisto", r"dinophysis|phalacroma"),
    "psp": (r"\b(psp|pst|stx)\b|saxito", r"alexandrium|pyrodinium|catenatum"),
    "asp": (r"\b(asp|ast|da)\b|dom[oó]", r"pseudo.?nitzschia"),
    "azp": (r"\b(azp|aza\d?)\b|azaspir", r"azadinium|amphidoma"),
    "nsp": (r"\b(nsp|btx|pbtx)\b|breveto", r"karenia"),
    "ytx": (r"\bytx\b|yessoto", r"lingulodinium|protoceratium"),
}
SECTIONS = ("toxin", "samples")
MOST_PROPOSED = 12


class Analytes(NamedTuple):
    """The taxa or toxins of some files: the `names` in one `column`, or of the columns if that is None."""

    column: str | None
    names: list[str]


class Proposal(NamedTuple):
    """A hazard's dotted `keys`, and the `questions` about them."""

    keys: dict[str, Any]
    questions: dict[str, str]


def find_analytes(sources: Sequence[Source], options: SamplesSection, known: NameIndex | None) -> Analytes:
    """Return what the files could be read for."""
    tables = sample_tables(sources, options, Notes())
    table = tables[0]
    for column in taxon_columns(table):
        heading = table.header[column]
        cells = np.concatenate([each.names(found) for each in tables for found in each.named(heading)])
        if len(names := list(pd.Series(cells).value_counts().index.drop("", errors="ignore"))) > 1:
            return Analytes(heading, names)
    site, per_column = find_site(
        table, options, known, position_columns(table, options.lon, options.lat) is not None
    )
    columns = result_columns(table, [*date_columns(table, options.date), site, species_column(table)])
    return Analytes(None, [] if per_column else [table.header[column] for column in columns])


def _matching(analytes: Analytes, syndrome: str, section: str) -> list[str]:
    pattern = SYNDROMES[syndrome][SECTIONS.index(section)]
    return [name for name in analytes.names if re.search(pattern, name.replace("_", " "), re.IGNORECASE)]


def holds_several_toxins(toxins: Analytes) -> bool:
    """Return whether toxins of more than one syndrome are there."""
    return len({tuple(_matching(toxins, syndrome, "toxin")) for syndrome in SYNDROMES} - {()}) > 1


def _choose(proposal: Proposal, section: str, analytes: Analytes, names: list[str]) -> None:
    """Add the keys that read these names. Several are added up, unless one of them is a total."""
    totals = [name for name in names if re.search(r"total|\bsum\b", name, re.IGNORECASE)]
    chosen = totals[:1] or names
    given = chosen[0] if len(chosen) == 1 else chosen
    key = f"{section}.{'value' if analytes.column is None else 'where'}"
    proposal.keys[key] = given if analytes.column is None else {analytes.column: given}
    if len(chosen) > 1:
        proposal.keys[f"{section}.combine"] = "sum"
    if len(names) > 1:
        what = "are added up" if len(chosen) > 1 else "were found, and the total was taken"
        proposal.questions[key] = f"{listed(names, 20)} {what}. Is that what your level applies to?"


def propose_hazards(found: dict[str, Analytes]) -> tuple[dict[str, Proposal], list[str]]:
    """Return hazards by name, from the analytes of each section, and the names that none of them reads.

    A toxin is paired with the algae that make it. If no name in a section is known, each is a hazard of its
    own.
    """
    proposals: dict[str, Proposal] = {}
    unread = []
    for section, analytes in found.items():
        groups = {name: names for name in SYNDROMES if (names := _matching(analytes, name, section))}
        for name in [] if groups else analytes.names[:MOST_PROPOSED]:
            slug = re.sub(r"\W+", "-", name.lower()).strip("-")[:40].strip("-") or section
            groups[slug + f"-{len(groups)}" * (slug in groups)] = [name]
        for name, names in groups.items():
            _choose(proposals.setdefault(name, Proposal({}, {})), section, analytes, names)
        unread += [name for name in analytes.names if not any(name in names for names in groups.values())]
    for proposal in proposals.values():
        lacking = (section for section in found if not any(key.startswith(section) for key in proposal.keys))
        proposal.keys.update(dict.fromkeys(lacking, False))
    return proposals, unread
