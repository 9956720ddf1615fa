"""Darwin Core and the Water Quality Portal."""

import re

import numpy as np
import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import load, noted, pick, results, write, zipped

EVENTS = (
    "eventID,parentEventID,eventDate,locationID\n"
    "trip,,2024-03-01T09:00Z/2024-03-02T10:00Z,\nbay,trip,,A\ntop,bay,,\nreef,trip,,B\nidle,,2024-03-08,A\n"
)
OCCURRENCES = (
    "occurrenceID,eventID,scientificName,occurrenceStatus,organismQuantity,organismQuantityType\n"
    "1,top,Karenia,present,60,cells/L\n2,reef,Karenia,absent,,\n3,reef,Noctiluca,present,4,% cover\n"
)
FACTS = (
    "eventID,occurrenceID,measurementType,measurementValue,measurementUnit\n"
    "top,1,Abundance,75,cells/L\ntop,1,Length,30,um\ntop,,Abundance,9,cells/L\n"
)
READ = [("A", "2024-03-01", 0, 60), ("B", "2024-03-01", -1, None)]
KARENIA = {"samples.where.scientificName": "Karenia"}


def read(folder, keys=KARENIA, **tables):
    tables = {"event": EVENTS, "occurrence": OCCURRENCES} | tables
    files = [write(folder, f"{name}.txt", text).name for name, text in tables.items()]
    return load(folder, keys | {"samples.file": files})


def test_occurrences_take_their_date_and_place_from_their_events_and_those_events_parents(tmp_path):
    study = read(tmp_path)
    assert results(study) == READ
    assert noted(study, "Left out 1 event without an occurrence (event.txt, row 6)")
    write(tmp_path, "all.zip", zipped({"e.csv": EVENTS, "o.csv": OCCURRENCES, "people.csv": "name\nA\n"}))
    assert results(load(tmp_path, KARENIA | {"samples.file": "all.zip"})) == READ


def test_with_taxon_an_event_without_occurrences_is_a_non_detect(tmp_path):
    study = read(tmp_path, {"samples.taxon.scientificName": "Karenia"})
    assert results(study) == [*READ, ("A", "2024-03-08", -1, None)]
    assert noted(study, "no result for any taxon")


def test_a_count_can_be_a_measurement_of_its_occurrence(tmp_path):
    keys = KARENIA | {"samples.value": "abundance"}
    assert [row[3] for row in results(read(tmp_path, keys, facts=FACTS))] == [75, None]
    with pytest.raises(InputError, match=r'"75 \| 80" is not a result'):
        read(tmp_path, keys, facts=FACTS + "top,1,Abundance,80,cells/L\n")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"event": EVENTS + "reef,,2024-04-01,B\n"}, r'event\.txt, row 7.*"reef" is the id of two'),
        ({"occurrence": OCCURRENCES + "4,lost,Karenia,present,5,cells/L\n"}, r'row 5.*the id "lost"'),
        ({"occurrence": OCCURRENCES + "4,idle,Karenia,present,5,cells/mL\n"}, "several units"),
        ({"event": EVENTS.replace("03-02T", "04-02T")}, "is not a date"),
    ],
)
def test_faults_of_a_data_set(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **tables)


TERMS = "http://rs.tdwg.org/dwc/terms"


def archive_files():
    def part(tag, kind, fields):
        terms = "".join(f'<field {how} term="{TERMS}/{term}"/>' for term, how in fields)
        return (
            f'<{tag} fieldsTerminatedBy="\\t" fieldsEnclosedBy="" '
            f'rowType="{TERMS}/{kind}">'
            f"<files><location>{kind}.txt</location></files>"
            f'<{"id" if tag == "core" else "coreid"} index="0"/>'
            f"{terms}</{tag}>"
        )

    meta = part("core", "Event", [("eventDate", 'index="2"'), ("locationID", 'index="1" default="B"')])
    meta += part(
        "extension",
        "Occurrence",
        [("organismQuantity", 'index="2"'), ("scientificName", 'default="Karenia"')],
    )
    return {
        "meta.xml": f'<archive xmlns="http://rs.tdwg.org/dwc/text/">{meta}</archive>',
        "Event.txt": "x\tA\t2024-03-01\ny\t\t2024-03-01\n",
        "Occurrence.txt": 'x\t"murky\t60\ny\t\t0\n',
    }


def test_an_archive_is_read_as_its_meta_file_says(tmp_path):
    assert results(load(tmp_path, KARENIA, samples=zipped(archive_files()))) == READ


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_damaged_archive_gives_a_study_or_a_message(tmp_path, seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(40):
        files = pick(rng, [archive_files(), {"e.csv": EVENTS, "o.csv": OCCURRENCES, "m.csv": FACTS}])
        name = pick(rng, list(files))
        pieces = re.split(r'([",\t\n])', files[name])
        pieces[rng.integers(len(pieces))] = pick(rng, ["", "-1", "99", "id", *pieces])
        try:
            samples = load(tmp_path, KARENIA, samples=zipped(files | {name: "".join(pieces)})).samples
        except InputError:
            refused += 1
        else:
            assert not (samples["value"] <= 0).any()
    assert 0 < refused < 40


PORTAL_HEADINGS = [
    "ActivityTypeCode,AnalysisStartDate,ActivityStartDate,MonitoringLocationIdentifier,"
    "ResultDetectionConditionText,CharacteristicName,ResultMeasureValue,ResultMeasure/MeasureUnitCode,"
    "ResultStatusIdentifier,DetectionQuantitationLimitMeasure/MeasureValue,"
    "DetectionQuantitationLimitMeasure/MeasureUnitCode",
    "Activity_TypeCode,LabInfo_AnalysisStartDate,Activity_StartDate,Location_Identifier,"
    "Result_ResultDetectionCondition,Result_Characteristic,Result_Measure,Result_MeasureUnit,"
    "Result_MeasureStatusIdentifier,DetectionLimit_MeasureA,DetectionLimit_MeasureUnitA",
]
PORTAL_ROWS = [
    ("Sample-Routine", ",Microcystin,1.5,ug/L,Final,0.1,ug/L"),
    ("Sample-Routine", "Not Detected,Microcystin,,,Final,0.1,ug/L"),
    ("Sample-Routine", "Present Below Quantification Limit,Microcystin,,,Final,0.3,ug/l"),
    ("Sample-Routine", "Present Above Quantification Limit,Microcystin,,,Final,5,ug/L"),
    ("Quality Control Sample-Field Replicate", "Detected Not Quantified,Microcystin,,,Final,0.2,ug/L"),
    ("Sample-Routine", "Not Reported,Microcystin,,,Final,0.1,ug/L"),
    ("Sample-Routine", ",Microcystin,99,ug/L,Rejected,,"),
    ("Quality Control Sample-Field Blank", "Not Detected,Microcystin,,,Final,0.1,ug/L"),
]


@pytest.mark.parametrize("heading", PORTAL_HEADINGS)
@pytest.mark.parametrize("keys", [{}, {"samples.blank": "not_detected", "samples.detection_limit": 7}])
def test_a_portal_export_needs_no_keys(tmp_path, heading, keys):
    lines = [f"{kind},2024-05-01,2024-03-0{day + 1},A,{rest}" for day, (kind, rest) in enumerate(PORTAL_ROWS)]
    text = "\n".join([heading, *lines])
    study = load(tmp_path, keys, samples=zipped({"result.csv": text}))
    assert [row[2:] for row in results(study)] == [(0, 1.5), (-1, 0.1), (-1, 0.3), (1, 5), (-1, 0.2)]
    assert results(study)[0][1] == "2024-03-01"
    with pytest.raises(InputError, match="several units"):
        load(tmp_path, keys, samples=text.replace("0.3,ug/l", "0.3,mg/L"))
