"""Which columns of the sites file describe a site, and which only identify or locate it."""

import re
from collections.abc import Collection

import numpy as np

from habsmc.io.readers.settings import SitesSection
from habsmc.io.readers.sites.features import FEATURE
from habsmc.io.tables.identifiers import FEWEST_IN_A_RUN, has_label_heading, is_identifier
from habsmc.io.tables.names import BRACKETED, column_key, column_words
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.numbers import is_numeric, read_numbers
from habsmc.io.tables.table import LAT, LON, SITE, Table, X, Y
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# A GIS adds these by itself. They are positions and sizes of outlines.
BOX_EDGES = ("left", "top", "right", "bottom", "xmin", "xmax", "ymin", "ymax", "minx", "maxx", "miny", "maxy")
OUTLINE = re.compile(r"(shape|st|geom)(st)?(area|len|leng|length)|perimeter|[xy]coord(inate)?|(row|col)index")
AXES = {"lon", "lat", "longitude", "latitude", "easting", "northing"}
MEASUREMENT = re.compile(
    r"depth|temp|sal|area|dist|fetch|expos|flush|resid|curr|tid|speed|elev|length|width|flow|popul|dens"
)


def _is_position(name: str) -> bool:
    key, words = column_key(name), column_words(BRACKETED.sub("", name))
    if key in (*LON, *LAT, *X, *Y, *BOX_EDGES) or OUTLINE.fullmatch(key):
        return True
    return bool({"x", "y"} & set(words[-1:]) or AXES & set(words))


def _is_label(table: Table, column: int, values: Array) -> bool:
    """Return whether a column of numbers only labels the sites.

    A site has one row, so numbers that all differ and have one length, or leave no gap, are serials.
    """
    name = table.header[column]
    if column_key(name) in SITE or has_label_heading(name):
        return True
    if any(map(MEASUREMENT.match, column_words(name))) or BRACKETED.search(name) or (values % 1).any():
        return False
    if is_identifier(table, column):
        return True
    return len(set(values)) == len(values) > 2 and bool(
        column_key(name).endswith(("id", "no", "code"))  # a shapefile's headings run their words together
        or np.ptp(values) + 1 == len(values) >= FEWEST_IN_A_RUN
        or (values.min() >= 1000 and np.ptp(np.floor(np.log10(values))) == 0)
    )


def _chosen(table: Table, patterns: list[str], used: Collection[int | None]) -> dict[str, Array]:
    """Return the columns that the study names as covariates.

    A wildcard takes only columns of numbers that have no other use. A blank is a value not known.
    """
    found = {}
    for pattern in patterns:
        for column in table.all_named([pattern], "covariates"):
            name = table.header[column]
            is_wild = name != pattern and ("*" in pattern or "?" in pattern)
            if is_wild and (column in used or name == FEATURE or not is_numeric(table, column)):
                continue
            found[name] = read_numbers(table, column, blanks=True)
            if np.isnan(found[name]).all():
                raise InputError(f"{table.name}: {quoted(name)} is empty. Leave it out of sites.covariates.")
    return found


def _unasked(table: Table, used: Collection[int | None]) -> dict[str, Array]:
    found, labels = {}, []
    for column, name in enumerate(table.header):
        if column in used or name in ("", FEATURE) or _is_position(name) or not is_numeric(table, column):
            continue
        try:
            values = read_numbers(table, column)
        except InputError as error:  # most studies never use these, so a gap must not stop them
            table.notes.say(
                f"{quoted(name)} is not a site covariate unless sites.covariates names it. {error}"
            )
            continue
        if _is_label(table, column, values):
            labels.append(name)
        else:
            found[name] = values
    if labels:
        table.notes.say(
            f"{table.name}: took {listed(labels, 40)} for identifiers or years, and so not for covariates "
            "(sites.covariates)."
        )
    return found


def read_site_covariates(
    table: Table, options: SitesSection, used: Collection[int | None]
) -> dict[str, Array] | None:
    """Return the sites' covariates by name.

    `used` are the columns that give something else, such as the volume.
    """
    if options.covariates is False:
        return None
    found = _unasked(table, used) if options.covariates is None else _chosen(table, options.covariates, used)
    return found or None
