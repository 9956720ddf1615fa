"""The `replace` key: cells that the study asks to read as something else."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import Grid, is_figures
from habsmc.io.tables.names import clean_name, column_key, column_stem, matches, name_key
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.toml_output import toml_value
from habsmc.runtime.errors import InputError

# What a table to paste holds where only the user knows the meaning. No guess is safe for a result.
TO_FILL = "FILL IN"


class _Rules:
    """Finds the rule for a cell: the one that spells it out, or else the first pattern that matches.

    A rule of wildcards alone, such as "?", is not a pattern, since it would match results.
    """

    def __init__(self, rules: Mapping[str, object]) -> None:
        self.new = {old: new for old, new in rules.items() if isinstance(new, str)}
        self._spelt = {name_key(old): old for old in self.new}
        self._patterns = [old for old in self.new if old.strip("*?") and ("*" in old or "?" in old)]

    def find(self, text: str) -> str | None:
        if not self.new or text in self.new:
            return text if self.new else None
        spelt = self._spelt.get(name_key(text))
        return next((old for old in self._patterns if matches(text, old)), None) if spelt is None else spelt


def replaced(text: str, options: TableOptions) -> str:
    """Return what `replace` makes of a name that is not in a cell, such as a heading or a file's name."""
    rules = _Rules(options.replace)
    old = rules.find(text)
    return text if old is None else rules.new[old]


def _column_rules(header: Sequence[str], options: TableOptions) -> dict[int, _Rules]:
    """Return the rules that the study gives for single columns."""
    return {
        column: _Rules(rules)
        for heading, rules in options.replace.items()
        if not isinstance(rules, str)
        for column, name in enumerate(header)
        if matches(name, heading) or column_key(heading) in (column_key(name), column_stem(name))
    }


def with_replacements(grid: Grid, header: Sequence[str], options: TableOptions, notes: Notes) -> Grid:
    """Return the rows under `header` with the study's replacements made, each cell at most once.

    Raises `InputError` if a rule for the whole table would change numbers or blanks in several columns,
    since a rule for the site "101" must not change a result of 101.
    """
    if not options.replace:
        return grid
    anywhere, by_column = _Rules(options.replace), _column_rules(header, options)
    cells, key = grid.cells.copy(), options.key("replace")
    columns_of: dict[str, dict[str, bool]] = {}
    for column, name in enumerate(header):
        codes, texts = pd.factorize(cells[:, column])
        changed: dict[int, str] = {}
        for code, text in enumerate(texts):
            if column in by_column and (old := by_column[column].find(text)) is not None:
                changed[code] = by_column[column].new[old]
            elif (old := anywhere.find(text)) is not None:
                changed[code] = anywhere.new[old]
                if not text or (is_figures(text) and text[0].isdigit()):
                    columns_of.setdefault(old, {})[name] = True
        for new in dict.fromkeys(changed.values()):
            olds = listed(texts[code] for code in changed if changed[code] == new)
            notes.say(f"{grid.name}, column {quoted(name)}: read {olds} as {quoted(new)} ({key}).")
        rows = np.flatnonzero(np.isin(codes, list(changed)))
        cells[rows, column] = np.array([changed[code] for code in codes[rows]], object)
    for old, names in columns_of.items():
        if len(names) > 1:
            example = toml_value({next(iter(names)): {old: anywhere.new[old]}})
            raise InputError(
                f"{grid.name}: {key} would change {quoted(old)} in each of the columns {listed(names)}. "
                f"Name the column that is meant, as in replace = {example}."
            )
    return replace(grid, cells=cells)


def to_paste(options: TableOptions, suggestions: Mapping[str, str], column: str = "") -> str:
    """Return a `replace` table for the study file, a line for each suggestion, perhaps for one column."""
    title = options.key("replace") + (f".{toml_value(column)}" if column else "")
    lines = [f"{toml_value(clean_name(old))} = {toml_value(new)}" for old, new in suggestions.items()]
    return "\n".join(f"    {line}" for line in (f"[{title}]", *lines))
