"""Which sites are harvested, and so get advice: a column of yes and no."""

from collections.abc import Sequence

import numpy as np

from habsmc.io.readers.settings import SitesSection
from habsmc.io.tables.names import name_key
from habsmc.io.tables.notes import counted, listed, quoted
from habsmc.io.tables.numbers import is_blank, is_spoilt
from habsmc.io.tables.replacements import to_paste
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# As people type them, and as spreadsheets and databases save a tick box in their own language.
YES = (
    "yes y true t 1 -1 x ✓ ✔ harvested ja j wahr waar sant oui vrai sí si sì sim s verdadero verdadeiro vero"
)
NO = "no n false f 0 nein nee nei nej falsch onwaar falskt non faux não nao falso"
ANSWERS = dict.fromkeys(YES.split(), True) | dict.fromkeys((*NO.split(), "not harvested"), False)


def _unknown_words(table: Table, column: int) -> list[str]:
    texts = table.distinct(column)[1]
    return [text for text in texts if not (name_key(text) in ANSWERS or is_blank(text) or is_spoilt(text))]


def harvested_column(table: Table, options: SitesSection) -> int | None:
    """Return the column that `sites.harvested` names, or else one of that name that holds yes and no."""
    if options.harvested is False:
        return None
    column = table.find(("harvested",), "harvested", options.harvested)
    if column is not None and not options.harvested and (words := _unknown_words(table, column)):
        table.notes.caution(
            f"{table.name}: {quoted(table.header[column])} holds {listed(words, 3)}, not only yes and no, "
            "so every site gets advice. Set sites.harvested to the column of yes and no, or to false."
        )
        return None
    return column


def read_harvested(table: Table, column: int, names: Sequence[str]) -> Array | None:
    """Return [site] whether it is harvested, or None if all are. A blank is a yes, so that it gets advice.

    Raises `InputError` for another word, or if no site is harvested.
    """
    where = f"{table.name}, column {quoted(table.header[column])}"
    if words := _unknown_words(table, column):
        raise InputError(
            f"{where} holds {listed(words, 40)}, and not only yes and no. Paste this at the end of the study "
            'file, with "no" for each word that means a site is not harvested:\n'
            + to_paste(table.options, dict.fromkeys(words[:40], "yes"), table.header[column])
        )
    answers = [ANSWERS.get(name_key(text)) for text in table.cells(column)]
    if blank := [name for name, answer in zip(names, answers, strict=True) if answer is None]:
        table.notes.caution(
            f'{where} is blank for {listed(blank)}, which get advice. Write "no" if none is due.'
        )
    harvested = np.array([answer is not False for answer in answers])
    if not harvested.any():
        raise InputError(
            f"{where}: no site is harvested, so none would get advice. Correct it, or set sites.harvested = "
            "false to ignore it."
        )
    if harvested.all():
        return None
    others = [name for name, answer in zip(names, harvested, strict=True) if not answer]
    table.notes.say(f"{where}: no advice is given for {counted(len(others), 'site')}: {listed(others)}.")
    return harvested
