"""The tables of a Darwin Core Archive, as its `meta.xml` describes them (https://dwc.tdwg.org/text/)."""

import posixpath
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from habsmc.io.tables.archives import Zip
from habsmc.io.tables.date_spellings import date_readings
from habsmc.io.tables.delimited import delimited_cells
from habsmc.io.tables.grid import Grid, make_grid
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.text import decode
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

ROW_TYPES = ("Event", "Occurrence", "MeasurementOrFact", "ExtendedMeasurementOrFact")


def _term(address: str) -> str:
    return re.split("[/#:]", address)[-1]


def _in_iso(cells: Array, form: str) -> Array:
    """Return the dates as 2024-01-31, from the order of an archive's `dateFormat`, such as DD-MM-YYYY."""
    order = "".join(dict.fromkeys(re.findall("[dmy]", form.lower())))
    if order == "ymd":  # the standard's own, whose times of day can tell samples apart
        return cells
    codes, texts = pd.factorize(cells)
    return np.array([str(date_readings(text).get(order, text)) for text in texts], object)[codes]


def _grid(archive: Zip, member: str, part: ElementTree.Element, options: TableOptions, notes: Notes) -> Grid:
    """Return a table headed by its terms, since the file's own header is optional and can say anything."""
    name = f"{archive.name}, {member}"
    options = options.model_copy(update={"encoding": options.encoding or part.get("encoding")})
    separator = part.get("fieldsTerminatedBy", ",").replace("\\t", "\t")
    text = decode(archive.read(member), name, options, notes)
    cells = delimited_cells(text, name, separator, part.get("fieldsEnclosedBy") != "")[0]
    skipped = int(part.get("ignoreHeaderLines", "0"))
    cells, columns = cells[skipped:], {}
    for field in part:
        heading = "id" if field.tag.endswith("id") else _term(field.get("term", ""))
        if heading:
            given = np.full(len(cells), "", object)
            if "index" in field.attrib:
                given = cells[:, int(field.attrib["index"])]
            if heading.lower().endswith("date") and (form := part.get("dateFormat")):
                given = _in_iso(given, form)
            columns[heading] = np.where(
                (given == "") & (cells != "").any(axis=1), field.get("default", ""), given
            )
    grid = make_grid(
        name, np.vstack([np.array([list(columns)], object), np.column_stack([*columns.values()])])
    )
    return replace(grid, numbers=grid.numbers + skipped - 1, separator=separator)


def described_grids(archive: Zip, meta: str, options: TableOptions, notes: Notes) -> list[Grid]:
    """Return the archive's events, occurrences and measurements.

    Only the first table of each kind is read.
    """
    grids, kinds = [], set()
    try:
        for part in sorted(
            ElementTree.fromstring(archive.read(meta)), key=lambda part: part.tag[-4:] != "core"
        ):
            kind = _term(part.get("rowType", ""))
            if kind in ROW_TYPES and kind not in kinds:
                kinds.add(kind)
                for location in part.iterfind("{*}files/{*}location"):
                    member = posixpath.normpath(
                        posixpath.join(posixpath.dirname(meta), (location.text or "").strip())
                    )
                    grids.append(_grid(archive, member, part, options, notes))
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{archive.name}: {meta} does not describe the archive's files ({error}). Unpack it, and name "
            "its event and occurrence tables."
        ) from error
    return grids
