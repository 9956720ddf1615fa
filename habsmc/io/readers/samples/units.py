"""The unit of each result, and its agreement with the study's."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from habsmc.io.readers.samples import water_quality_portal
from habsmc.io.readers.samples.cells import per_cell
from habsmc.io.readers.settings import SamplesSection, ToxinSection
from habsmc.io.tables.grid import is_figures
from habsmc.io.tables.names import column_key
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import Table
from habsmc.io.tables.units import COUNT, VOLUME, conversion, find_unit, unit_key
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ForecastChoices

UNIT = ("unit", "units", "resultunit", "resultunits", "uom", *water_quality_portal.UNIT, "measurementunit")
MOST_UNITS = 30


def _holds_units(table: Table, column: int, value: int) -> bool:
    """Say whether a column holds units that could be those of the results, whatever its heading."""
    texts = [text for text in table.distinct(column)[1][:MOST_UNITS] if not is_blank(text)]
    units = [
        unit
        for text in texts
        if len(text) < 40 and not text.lstrip("<> ")[:1].isdigit() and (unit := find_unit(text))
    ]
    if 2 * len(units) <= len(texts):
        return False
    # A unit beside other numbers is theirs. Away from the results, only one of their kind will do.
    between = range(value + 1, column)
    if any(any(map(is_figures, table.cells(other)[:50])) for other in between) and column > value:
        return False
    is_toxin = isinstance(table.options, ToxinSection)
    return column == value + 1 or any(
        (unit.kind[1] != VOLUME) if is_toxin else unit.kind[0] == COUNT for unit in units
    )


def unit_column(table: Table, value: int) -> int | None:
    """Return the column of the results' units. Where each analyte has its own, it is the next after them."""
    names = ("organismquantitytype",) if column_key(table.header[value]) == "organismquantity" else ()
    columns = next(filter(None, map(table.named, (*names, *UNIT))), [])
    if not columns and unit_in_heading(table, value) is None:
        columns = [column for column in range(len(table.header)) if _holds_units(table, column, value)]
    return next((column for column in columns if column > value or len(columns) == 1), None)


def unit_in_heading(table: Table, column: int) -> str | None:
    unit = find_unit(table.units[column]) or find_unit(table.header[column])
    return unit and unit.text


def row_units(table: Table, value: int) -> Array:
    """Return [row] the unit that each row states, or else the heading's, or else an empty text."""
    cells = np.full(len(table), "", object)
    if (column := unit_column(table, value)) is not None:
        cells = per_cell(
            table, column, lambda text: "" if is_blank(text) or text.lower() == "none" else text, object
        )
    if (column := table.find(water_quality_portal.LIMIT_UNIT)) is not None:  # a non-detect may give only this
        own = (np.isin(table.cells(value), ("", "0")) | (cells == "")) & (table.cells(column) != "")
        cells = np.where(own, table.cells(column), cells)
    sizes = [table.find([name]) for name in ("samplesizevalue", "samplesizeunit")]
    if sizes[0] is not None and sizes[1] is not None:  # Darwin Core can count the individuals in a sample
        within = cells + " per " + table.cells(sizes[0]) + " " + table.cells(sizes[1])
        bare = {text: find_unit(text) is None for text in pd.unique(cells)}
        cells = np.array(
            [each if bare[own] and find_unit(each) else own for own, each in zip(cells, within, strict=True)],
            object,
        )
    return cells if (cells != "").any() else np.full(len(table), unit_in_heading(table, value) or "", object)


def unit_factors(
    units: Collection[str], wanted: str | None, options: SamplesSection, notes: Notes
) -> dict[str, float]:
    """Return the factor that turns each of the stated `units` into the one that the study has `wanted`.

    Results in one unit are never converted, since a unit that differs from the study's casts doubt on its
    threshold too. Raises `InputError` for that, and for several units that cannot be converted.
    """
    key = "toxin.unit" if isinstance(options, ToxinSection) else "forecast.unit"
    factors = {unit: conversion(unit, wanted) if wanted else None for unit in sorted(units)}
    if len(set(map(unit_key, units))) > 1:
        if None in factors.values() or "" in units:
            remedy = f"Set {key} to the unit of the threshold, and they are converted to it"
            remedy = f"They cannot all be converted to {quoted(wanted)}. Correct them" if wanted else remedy
            raise InputError(
                f"The results are in several units: {listed(factors)}. {remedy}. If they are of different "
                f"things, choose one with {options.key('where')} or {options.key('value')}."
            )
        notes.caution(
            f"The results are in {listed(factors)}, and were converted to {quoted(wanted)} ({key})."
        )
        return {unit: factor or 1.0 for unit, factor in factors.items()}
    for unit in list(factors)[:1]:
        notes.say(f"The results are in {quoted(unit)}.")
        if wanted and factors[unit] != 1 and (key == "toxin.unit" or (find_unit(unit) and find_unit(wanted))):
            raise InputError(
                f"The {'toxin ' * (key == 'toxin.unit')}results are in {quoted(unit)}, but {key} is "
                f"{quoted(wanted)}. Give {key} and the threshold in the unit of the results."
            )
        if not wanted and conversion(unit, ForecastChoices.unit) not in (None, 1):
            notes.caution(
                f"The results are in {quoted(unit)}, and are not converted to cells per litre: give the "
                f"threshold and {options.key('detection_limit')} in the same unit, and name it in {key}."
            )
    return {}
