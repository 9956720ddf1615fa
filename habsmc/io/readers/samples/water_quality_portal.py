"""What is particular to exports of the Water Quality Portal, in its WQX 2 and WQX 3 headings."""

import re

import numpy as np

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
NOT_SAMPLES = {
    ("activitytypecode",): (
        re.compile("blank|spike|reference|(positive|negative) control|lab control", re.I),
        "quality-control blank{s} or spike{s}",
    ),
    ("resultstatusidentifier", "resultmeasurestatusidentifier"): (
        re.compile("rejected", re.I),
        "result{s} that the laboratory rejected",
    ),
}


def not_samples(table: Table) -> Array:
    """[row] whether the row is a blank, a spike or a rejected result. They are counted in a warning."""
    unwanted = np.zeros(len(table), bool)
    for names, (pattern, what) in NOT_SAMPLES.items():
        if (column := table.find(names)) is not None:
            codes, texts = table.distinct(column)
            found = np.array([pattern.search(text) is not None for text in texts], bool)[codes]
            table.tally(found & ~unwanted, what)
            unwanted |= found
    return unwanted
