"""What is particular to exports of the Water Quality Portal, in its WQX 2 and WQX 3 headings."""

import re
from collections.abc import Sequence

import numpy as np

from habsmc.io.readers.samples.cells import per_cell
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

VALUE = ("resultmeasurevalue", "resultmeasure")
UNIT = ("resultmeasuremeasureunitcode", "resultmeasureunit")
# The column of each limit that a row can give, and that of its type.
LIMITS = {
    "detectionquantitationlimitmeasuremeasurevalue": "detectionquantitationlimittypename",
    "detectionlimitmeasurea": "detectionlimittypea",
    "detectionlimitmeasureb": "detectionlimittypeb",
}
LIMIT_UNIT = ("detectionquantitationlimitmeasuremeasureunitcode", "detectionlimitmeasureunita")
CHARACTERISTIC = ("characteristicname", "resultcharacteristic")
# A count's characteristic is only "Density" or "Count", and its taxon is in this column.
SUBJECT = ("subjecttaxonomicname", "resultbiologicaltaxon")
SAMPLE_ID = ("activityidentifier", "activityactivityidentifier")

# Rows that do not describe the water at the site. A field replicate does.
CONTROLS = re.compile(
    "blank|spike|reference|(positive|negative) control|lab control|calibration|standard", re.IGNORECASE
)
STATUS = ("resultstatusidentifier", "resultmeasurestatusidentifier")
QUALIFIER_CODE = ("measurequalifiercode", "resultmeasurequalifiercode")


def _marked(table: Table, names: Sequence[str], pattern: re.Pattern[str]) -> Array:
    column = table.find(names)
    if column is None:
        return np.zeros(len(table), bool)
    return per_cell(table, column, lambda text: pattern.search(text) is not None)


def controls(table: Table) -> Array:
    """Return [row] whether the row is a laboratory's blank, spike or standard."""
    return _marked(table, ("activitytypecode",), CONTROLS)


def is_upper_limit(table: Table, limit: str) -> Array:
    """Return [row] whether that one of `LIMITS` is an upper limit."""
    return _marked(table, (LIMITS[limit],), re.compile("upper|maximum", re.IGNORECASE))


def check_complete(table: Table) -> None:
    """Raise `InputError` if the portal has said, in the last row, that its download was cut short."""
    if len(table) and table.grid.cells[table.rows[-1], 0].startswith("ERROR: INCOMPLETE DATA"):
        raise InputError(
            f"{table.place(len(table) - 1)} says that the download is incomplete. Download it again."
        )


def rejected(table: Table) -> Array:
    """Return [row] whether the laboratory rejected the result, by its status or by the code R."""
    status = _marked(table, STATUS, re.compile("rejected", re.IGNORECASE))
    return status | _marked(table, QUALIFIER_CODE, re.compile(r"(^|[;,] ?)R($|[;,])"))
