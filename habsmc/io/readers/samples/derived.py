"""Columns that the study makes: a site that several columns name, and a species that a file names."""

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.cells import joined_cells
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection, ToxinSection
from habsmc.io.tables.names import NameIndex, clean_name, column_key
from habsmc.io.tables.replacements import replaced
from habsmc.io.tables.table import Table

BETWEEN = " / "


def with_derived_columns(table: Table, options: SamplesSection, known: NameIndex | None) -> Table:
    """Return the table with those columns, under the headings by which the study's keys find them.

    A joined name is that of a `known` site if the two differ only in their punctuation.
    """
    if isinstance(options.site, list):
        parts = [table.require((), "site", name) for name in options.site]
        codes, names = pd.factorize(joined_cells(table, parts, BETWEEN))
        spelt = {column_key(name): name for name in known.names} if known else {}
        names = [replaced(name, options) if name.strip(BETWEEN) else "" for name in names]
        names = [name if known and name in known else spelt.get(column_key(name), name) for name in names]
        table = table.with_columns({str(options.site_heading): np.array(names, object)[codes]})
    if isinstance(options, ToxinSection) and options.species == SITE_PER_FILE:
        species = clean_name(replaced(table.grid.stem or table.name, options))
        table = table.with_columns({SITE_PER_FILE: np.full(len(table), species, object)})
    return table
