"""Names of species or sites that are probably two spellings of one."""

import difflib
import re

import pandas as pd

from habsmc.io.tables.names import column_words
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.replacements import to_paste
from habsmc.runtime.arrays import Array

ALIKE, MOST_COMPARED = 0.88, 500


def _plain(name: str) -> str:
    """Return a name's words in order of the alphabet, without plurals. Figures keep their own order."""
    words = sorted(
        word.removesuffix("s") if len(word) > 3 else word for word in column_words(re.sub(r"\d", " ", name))
    )
    return " ".join([*words, *re.findall(r"\d+", name)])


def point_out_twins(
    names: Array, what: str, options: TableOptions, notes: Notes, *, loosely: bool = True
) -> None:
    """Warn of names that differ only in form, with a table to paste. `loosely` takes in mistyped ones too."""
    usual, twins = dict[str, str](), {}
    for name in pd.Series(names, dtype=object).value_counts().index:
        plain = _plain(name)
        near = [plain] if plain in usual else []
        if not near and loosely and len(usual) < MOST_COMPARED and not re.search(r"\d", plain):
            near = difflib.get_close_matches(plain, usual, 1, ALIKE)
        if near and plain:
            twins[name] = usual[near[0]]
        else:
            usual[plain] = name
    if twins:
        notes.guess(
            options.key("replace"),
            f"These {what} look like others, but are kept apart. Paste the lines that are right at the end "
            f"of the study file:\n{to_paste(options, twins)}",
        )
