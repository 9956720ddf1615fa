"""The sheets of a workbook.

calamine reads the values, but gives an error cell or an uncalculated formula as an empty one, and gives
neither number formats nor the year from which dates count. For xlsx those come from the workbook's XML.
"""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np

from habsmc.io.tables.archives import Zip
from habsmc.io.tables.grid import (
    EPOCH_1900,
    EPOCH_1904,
    Grid,
    cell_text,
    check_size,
    is_figures,
    make_grid,
    pack,
)
from habsmc.io.tables.names import matches
from habsmc.io.tables.notes import listed
from habsmc.io.tables.number_formats import as_shown, style_formats
from habsmc.io.tables.options import TableOptions
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

XLS_MARK = b"\xd0\xcf\x11\xe0"
XLSX_INDEX, XLSX_LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
XLSX_STYLES = "xl/styles.xml"
FORMULA_OR_ERROR = re.compile(rb"""<(\w+:)?f[ >/]|\bt=["']e["']""")
UNCALCULATED = "#UNCALCULATED!"

Spoilt = dict[tuple[int, int], str]


def is_workbook(archive: Zip) -> bool:
    return any(member in archive.members for member in (XLSX_INDEX, "xl/workbook.bin", "content.xml"))


def _is_set(index: ElementTree.Element, tag: str, flag: str) -> bool:
    return any(element.get(flag) in ("1", "true") for element in index.iterfind(f"{{*}}{tag}"))


def _sheet_members(archive: Zip, index: ElementTree.Element) -> dict[str, str]:
    """Return where each sheet is kept, by its title."""
    targets = {
        link.get("Id"): link.get("Target", "") for link in ElementTree.fromstring(archive.read(XLSX_LINKS))
    }
    spelt, members = {member.lower(): member for member in archive.members}, {}
    for sheet in index.iterfind(".//{*}sheet"):
        target = next((targets[link] for key, link in sheet.items() if key.endswith("}id")), "").lstrip("/")
        members[sheet.get("name", "")] = spelt.get(f"xl/{target.removeprefix('xl/')}".lower(), target)
    return members


def _cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell with its row and column, from 0. One without an address follows the one before."""
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789").upper()
                number = sum((ord(letter) - 64) * 26**power for power, letter in enumerate(letters[::-1]))
                column = number - 1 if letters else column + 1
                yield row, column, cell
            element.clear()


def _spoilt_cells(xml: bytes, awaits_calculation: bool) -> Spoilt:
    """Return the cells whose formulas have no value.

    Programs that write formulas but cannot work them out leave no value, or else 0 for every one.
    """
    spoilt: Spoilt = {}
    zeros: Spoilt = {}
    for row, column, cell in _cells(xml) if FORMULA_OR_ERROR.search(xml) else ():
        value = cell.findtext("{*}v")
        if cell.get("t") == "e":
            spoilt[row, column] = value or "#VALUE!"
        elif cell.find("{*}f") is not None and cell.get("t") != "inlineStr":
            if value is None or (value == "" and cell.get("t") != "str"):
                spoilt[row, column] = UNCALCULATED
            elif value == "0":
                zeros[row, column] = UNCALCULATED
            else:
                awaits_calculation = False
    return spoilt | zeros if awaits_calculation else spoilt


def _with_spoilt(cells: Array, spoilt: Spoilt, name: str) -> Array:
    """Return the rows with their spoilt cells marked.

    A row that holds nothing else is only a formula that was filled down too far, and stays empty.
    """
    for place in spoilt:
        if place[0] < len(cells) and place[1] < cells.shape[1]:
            cells[place] = ""
    filled = set(np.flatnonzero((cells != "").any(axis=1)))
    spoilt = {place: text for place, text in spoilt.items() if place[0] in filled}
    width = max([cells.shape[1], *(column + 1 for _, column in spoilt)])
    check_size(len(cells), width, name)
    cells = np.pad(cells, ((0, 0), (0, width - cells.shape[1])), constant_values="")
    for place, text in spoilt.items():
        cells[place] = text
    return cells


def _show_signs(cells: Array, xml: bytes, formats: dict[str, str]) -> None:
    """Put into the cells any sign or word that their number formats show."""
    for row, column, cell in _cells(xml) if formats else ():
        if (code := formats.get(cell.get("s", ""))) and row < len(cells) and column < cells.shape[1]:
            with suppress(ValueError):  # the cell holds no number
                cells[row, column] = as_shown(float(cells[row, column]), code) or cells[row, column]


def _spread_merged(cells: Array, ranges: Iterable[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """Give a merged cell's text to each of its rows that holds something else.

    Across columns only words spread, such as "not sampled", and only in rows of data: a title or a note is
    still one cell, and a count is not counted twice.
    """
    filled = (cells != "").any(axis=1)
    for (top, left), (bottom, right) in ranges:
        if top < len(cells) and left < cells.shape[1]:
            text, rows = cells[top, left], top + np.flatnonzero(filled[top : bottom + 1])
            is_count = is_figures(text) and not text.startswith(("<", "≤"))
            across = not is_count and any(is_figures(cell) for cell in cells[top] if cell != text)
            cells[rows, left : (right if across else left) + 1] = np.array([text], object)


def _read(
    content: bytes, name: str, archive: Zip | None, pattern: str | None
) -> tuple[list[Grid], list[str]]:
    from python_calamine import CalamineWorkbook

    index, members, formats = ElementTree.Element("workbook"), {}, {}
    if archive is not None and XLSX_INDEX in archive.members:
        index = ElementTree.fromstring(archive.read(XLSX_INDEX))
        members = _sheet_members(archive, index)
        formats = style_formats(archive.read(XLSX_STYLES)) if XLSX_STYLES in archive.members else {}
    epoch = EPOCH_1904 if _is_set(index, "workbookPr", "date1904") else EPOCH_1900
    workbook, grids = CalamineWorkbook.from_filelike(io.BytesIO(content)), []
    for title in workbook.sheet_names:
        if pattern is not None and not matches(title, pattern):
            continue
        label = name if len(workbook.sheet_names) == 1 else f'{name}, sheet "{title}"'
        xml = archive.read(members[title]) if archive is not None and title in members else b""
        spoilt = _spoilt_cells(xml, _is_set(index, "calcPr", "fullCalcOnLoad"))
        sheet = workbook.get_sheet_by_name(title)
        check_size(sheet.total_height + 1, sheet.total_width + 1, label)
        rows = [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
        if any(map(any, rows)):
            cells = _with_spoilt(pack(rows, len(rows[0])), spoilt, label)
            _show_signs(cells, xml, formats)
            _spread_merged(cells, sheet.merged_cell_ranges or ())
            grids.append(replace(make_grid(label, cells), epoch=epoch, opaque=title not in members))
    return grids, workbook.sheet_names


def sheet_grids(content: bytes, name: str, archive: Zip | None, options: TableOptions) -> list[Grid]:
    """Return a grid for each sheet that `options.sheet` matches and that has data."""
    from python_calamine import CalamineError

    try:
        grids, titles = _read(content, name, archive, options.sheet)
    except InputError:
        raise
    except (CalamineError, ElementTree.ParseError, LookupError, ValueError, OSError) as error:
        raise InputError(
            f"{name} cannot be read as a workbook: {error}. Save it again as xlsx or CSV."
        ) from error
    if not grids:
        remedy = options.remedy("sheet", "to one that has", "Export it again.")
        raise InputError(f"{name}: no chosen sheet has data; it has {listed(titles)}. {remedy}")
    return grids
