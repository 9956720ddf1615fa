"""Small operations on the rows and cells of a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array


def only(table: Table, chosen: Array) -> Table:
    """Return the table with just the chosen rows."""
    return replace(table, rows=table.rows[chosen])


def per_cell(table: Table, column: int, function: Callable[[str], Any], kind: Any = bool) -> Array:
    """Return [row] a function of each cell, which is called once for each distinct text."""
    codes, texts = table.distinct(column)
    return np.array([function(text) for text in texts], kind)[codes]


def groups(*keys: Array) -> Array:
    """Return [row] numbers from 0 that are the same for rows that agree in all the keys."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def joined_cells(table: Table, columns: Sequence[int], between: str) -> Array:
    """Return [row] the cells of several columns as one text."""
    texts = table.cells(columns[0])
    for column in columns[1:]:
        texts = texts + between + table.cells(column)
    return texts
