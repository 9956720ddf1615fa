"""One study written in many layouts reads back the same, and damage to any of them gives a message."""

import csv
import datetime
import gzip
import io
import warnings
import zipfile

import numpy as np
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from habsmc.runtime.errors import InputError
from habsmc.workflow.drafting import draft_study
from tests.io.input_files import load, pick, results, workbook_bytes, write, zipped

pytestmark = pytest.mark.slow

SITES, LIMIT = ["Café Point", "Bay, north", "S 3"], 20


def random_study(rng):
    """(site, day, censor, value), with each site visited on each of five days."""
    days = [datetime.date(2024, 1, 20) + datetime.timedelta(int(day)) for day in rng.permutation(300)[:5]]
    censors = rng.permutation([-1] * 6 + [0] * 8 + [1])
    values = [{-1: LIMIT, 0: int(rng.integers(30, 900)), 1: 950}[censor] for censor in censors]
    visits = [(site, day) for site in SITES for day in days]
    return [
        (*visit, int(censor), value) for visit, censor, value in zip(visits, censors, values, strict=True)
    ]


def date_form(rng):
    """A function from a day to its columns."""
    return pick(
        rng,
        [
            lambda day: {"Date": str(day)},
            lambda day: {"Date analysed": "2025-01-05", "Date of collection": f"{day:%d %b %Y}"},
            lambda day: {"Year": day.year, "Month": f"{day:%B}", "Day": day.day},
            lambda day: (
                {"datelastmodified": "2025-01-05"}
                | {"yearcollected": day.year, "monthcollected": day.month, "daycollected": day.day}
            ),
        ],
    )


def result_form(rng):
    """A function from an analyte's name and result to its (heading, cell) pairs."""
    signs, side = pick(rng, [["", ">", "<"], ["=", "≥", "≤"]]), pick(rng, [1, -1])
    heading = pick(rng, [None, "Mod", "{} flag", "qual_{}"])
    if heading is None:
        return lambda name, censor, value: [(name, f"{signs[censor]}{value}" if censor else value)]
    return lambda name, censor, value: [(heading.format(name), signs[censor]), (name, value)][::side]


def table(records):
    return [[name for name, _ in records[0]], *([cell for _, cell in record] for record in records)]


def laboratory(rng, study):
    date, result, site_heading = date_form(rng), result_form(rng), pick(rng, ["Site", "Collection Site"])
    shape, records = pick(rng, ["plain", "wide", "long", "seen", "by site"]), []
    for site, day, censor, value in study:
        visit = [(site_heading, site), *date(day).items()]
        other = pick(rng, [(-1, 5), (0, int(rng.integers(10, 999)))])
        if shape == "plain":
            records.append(visit + result("Result", censor, value))
        elif shape == "wide":
            records.append(visit + result("Noctiluca", *other) + result("Karenia", censor, value))
        elif shape != "by site":
            records.append([*visit, ("Taxon", "Noctiluca"), *result("Result", *other)])
            if shape == "long" or censor >= 0:
                records.append([*visit, ("Taxon", "Karenia"), *result("Result", censor, value)])
        elif site == SITES[0]:
            cells = [pair for row in study if row[1] == day for pair in result(row[0], *row[2:])]
            records.append(visit[1:] + cells)
    keys = {
        "wide": {"value": "Karenia"},
        "long": {"where": {"taxon": "Karenia"}},
        "seen": {"taxon": {"taxon": "Karenia"}, "detection_limit": LIMIT},
        "by site": {"site": "{columns}"},
    }
    return [table([records[k] for k in rng.permutation(len(records))])], keys.get(shape, {})


def darwin_core(rng, study):
    events, seen = [["eventID", "parentEventID", "eventDate", "locationID"]], []
    events += [[f"d{day}", "", str(day), ""] for day in sorted({row[1] for row in study})]
    for number, (site, day, censor, value) in enumerate(study):
        events.append([f"e{number}", f"d{day}", "", site])
        seen.append([f"e{number}", "Noctiluca", "present", 7])
        if censor >= 0:
            seen.append([f"e{number}", "Karenia", "present", ">" * censor + str(value)])
        elif rng.random() < 0.5:
            seen.append([f"e{number}", "Karenia", "absent", pick(rng, ["", 0])])
    header = ["eventID", "scientificName", "occurrenceStatus", "organismQuantity"]
    keys = {"taxon": {"scientificName": "Karenia"}, "detection_limit": LIMIT}
    return [events, [header, *seen]][:: pick(rng, [1, -1])], keys


def portal(rng, study):
    header = ["MonitoringLocationIdentifier", "ActivityStartDate", "ResultDetectionConditionText"]
    header += ["ResultMeasureValue", "DetectionQuantitationLimitMeasure/MeasureValue"]
    words = ["", "Present Above Quantification Limit", pick(rng, ["Not Detected", "*Non-detect"])]
    rows = [
        [site, str(day), words[censor], *(("", value) if censor else (value, LIMIT))]
        for site, day, censor, value in study
    ]
    return [[[row[k] for k in order] for row in [header, *rows]] for order in [rng.permutation(5)]], {}


def saved(rng, rows):
    text = io.StringIO()
    csv.writer(text, delimiter=pick(rng, ",;\t")).writerows(rows)
    content = text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"]))
    form = pick(rng, ["text", "text", "gzip", "zip", "workbook"])
    if form == "workbook":
        return workbook_bytes(rows, pick(rng, [WINDOWS_EPOCH, MAC_EPOCH]))
    return {"text": content, "gzip": gzip.compress(content, mtime=0), "zip": zipped({"a.csv": content})}[form]


def laid_out(rng, study):
    return pick(rng, [laboratory] * 4 + [darwin_core, portal])(rng, study)


def written(folder, contents):
    return [write(folder, f"part{number}.dat", content).name for number, content in enumerate(contents)]


@pytest.mark.parametrize("seed", range(4))
def test_every_layout_gives_the_same_study(tmp_path, seed):
    rng = np.random.default_rng(seed)
    study = random_study(rng)
    expected = sorted((site, str(day), censor, value) for site, day, censor, value in study)
    for _ in range(25):
        tables, keys = laid_out(rng, study)
        files = written(tmp_path, [saved(rng, rows) for rows in tables])
        assert sorted(results(load(tmp_path, {"samples": keys | {"file": files}}))) == expected, tables


ODD_CELLS = ["", "<", ">", "ND", "#REF!", "=A1", "-1", "1e999", "0", "e1", "id", "Year", "Mod", "2,5", '"']
ODD_CELLS += [
    "eventID",
    "parentEventID",
    "measurementType",
    "2024-02-30/31",
    "U;",
    "<,",
    "²",
    "date",
    "²-²-²",
]


def damaged_cells(rng, rows):
    rows = [list(row) for row in rows[: pick(rng, [1, 2, 99, 99, 99])]]
    for _ in range(rng.integers(1, 4)):
        column, cell = rng.integers(len(rows[0])), pick(rng, [*ODD_CELLS, *rows[0]])
        for row in pick(rng, [rows[:1], rows[1:], [pick(rng, rows)], [pick(rng, rows)]]):
            row[column] = cell
    return rows


def damaged_bytes(rng, content):
    """A packed file is damaged either as it is, or within one of its members."""
    if content.startswith(b"PK") and rng.random() < 0.7:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        name = pick(rng, [name for name in files if "sheet" in name or "workbook" in name] or list(files))
        return zipped(files | {name: damaged_bytes(rng, files[name])})
    start, insert = (
        rng.integers(len(content)),
        pick(rng, [b"", b"9", b'"', b"<", b"\xff", b"\0", b"\n", b"A"]),
    )
    return content[:start] + insert + content[start + pick(rng, [0, 1, 1, 4, 10**6]) :]


@pytest.mark.parametrize("seed", range(4))
def test_damage_gives_a_study_or_a_message(tmp_path, seed):
    rng, refused = np.random.default_rng(seed), 0
    for attempt in range(40):
        tables, keys = laid_out(rng, random_study(rng))
        if attempt % 2:
            contents = [damaged_bytes(rng, saved(rng, rows)) for rows in tables]
        else:
            contents = [saved(rng, damaged_cells(rng, rows)) for rows in tables]
        files = written(tmp_path, contents)
        with warnings.catch_warnings(action="ignore"):
            draft_study([tmp_path / name for name in files], tmp_path / f"{attempt}.toml")
        try:
            samples = load(tmp_path, {"samples": keys | {"file": files}}).samples
        except InputError:
            refused += 1
        else:
            assert samples["censor"].isin([-1, 0, 1]).all()
            assert ((samples["value"] > 0) | (samples["censor"] == -1)).all()
            assert not np.isinf(samples["value"]).any()
    assert 0 < refused < 40
