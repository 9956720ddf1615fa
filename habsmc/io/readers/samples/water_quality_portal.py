"""What is particular to exports of the Water Quality Portal, in its WQX 2 and WQX 3 headings."""

import re
from collections.abc import Sequence

import numpy as np

from habsmc.io.readers.samples.cells import per_cell
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array

VALUE = ("resultmeasurevalue", "resultmeasure")
UNIT = ("resultmeasuremeasureunitcode", "resultmeasureunit")
LIMIT = ("detectionquantitationlimitmeasuremeasurevalue", "detectionlimitmeasurea")
LIMIT_UNIT = ("detectionquantitationlimitmeasuremeasureunitcode", "detectionlimitmeasureunita")
CHARACTERISTIC = ("characteristicname", "resultcharacteristic")
# A count's characteristic is only "Density" or "Count", and its taxon is in this column.
SUBJECT = ("subjecttaxonomicname",)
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


def rejected(table: Table) -> Array:
    """Return [row] whether the laboratory rejected the result, by its status or by the code R."""
    status = _marked(table, STATUS, re.compile("rejected", re.IGNORECASE))
    return status | _marked(table, QUALIFIER_CODE, re.compile(r"(^|[;,] ?)R($|[;,])"))
