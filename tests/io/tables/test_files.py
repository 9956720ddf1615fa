"""A table reads the same however it was saved, and a damaged one gives a message."""

import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest

from habsmc.io.tables import grid
from habsmc.runtime.errors import InputError
from tests.io.input_files import HEADER, load, noted, pick, results

NAMES = ["Café Point", "Bay, north; inner", "S 3"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%dT10:30:00Z", "%Y%m%d", "serial"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]


def random_results(rng):
    days = [
        datetime.date(2024, 1, 20) + datetime.timedelta(int(day)) for day in [0, *rng.integers(0, 300, 11)]
    ]
    values = [2.5, *np.round(10 ** rng.uniform(0, 7, 11), rng.integers(4))]
    return [
        (NAMES[k % 3], day, pick(rng, [-1, 0, 0, 1]), value)
        for k, (day, value) in enumerate(zip(days, values, strict=True))
    ]


def resaved(rng, rows):
    dates, (thousands, decimal) = (
        pick(rng, DATES),
        pick(rng, [("", "."), (",", "."), (".", ","), ("\xa0", ","), ("", ",")]),
    )
    pad, case = pick(rng, ["", " "]), pick(rng, [str.lower, str.upper, str.title])
    lines = []
    for site, day, censor, value in rows:
        number = f"{value:,}".removesuffix(".0").translate({ord(","): thousands, ord("."): decimal})
        date = (day - datetime.date(1899, 12, 30)).days if dates == "serial" else day.strftime(dates)
        lines.append([site + pad, f"{pad}{date}", ["", ">", "<"][censor] + pad + number])
    lines = [lines[k] for k in rng.permutation(len(lines))]
    lines.insert(rng.integers(len(lines)), pick(rng, [[], ["", "", ""]]))
    units = pick(rng, [[], [["", "UTC", "cells/L"]]])
    lines = [[case(name) + pad for name in ("site", "date", "concentration")], *units, *lines]
    order = rng.permutation(3)
    lines = [[line[k] for k in order] + [""] * len(pad) if line else line for line in lines]
    title = pick(rng, [[], [["Counts, by site; 2024"], []], [["Date", "2025-01-01"], ["# checked"]]])
    text = io.StringIO()
    style = {"delimiter": pick(rng, ",;\t|"), "quoting": pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])}
    csv.writer(text, lineterminator=pick(rng, ["\n", "\r\n", "\r"]), **style).writerows(title + lines)
    return text.getvalue().encode(pick(rng, ENCODINGS))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_any_way_of_saving_gives_the_same_samples(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):
        rows = random_results(rng)
        expected = sorted((site, str(day), censor, value) for site, day, censor, value in rows)
        assert sorted(results(load(tmp_path, samples=resaved(rng, rows)))) == expected


INTACT = {
    "sites": "site,volume,zone,lon,lat\nA,1.5,N,174.1,-41.1\nB,2,N,174.2,-41.2\nC,3,S,174.3,-41.3\n",
    "transport": "source,A,B,C\nA,0.6,0.3,0\nB,0,0.7,0.25\nC,0.1,0,0.8\n",
    "samples": HEADER + "A,2024-01-01,<100\nB,2024-01-08,250.5\nC,2024-01-15,0\n",
    "covariates": "date,site,temperature\n2024-01-01,A,12.5\n2024-01-08,,13\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("section", INTACT)
def test_damage_gives_a_finite_study_or_a_message(tmp_path, section):
    rng, refused = np.random.default_rng(1), 0
    for _ in range(40):
        content = INTACT[section].encode()
        start = rng.integers(len(content))
        insert = pick(rng, [b"", b",", b"\n", b'"', b"-", b"\xff", b"e99", b";", b"\0", b"# "])
        content = content[:start] + insert + content[start + pick(rng, [0, 1, 5, 999]) :]
        try:
            study = load(tmp_path, **INTACT | {section: content})
        except InputError:
            refused += 1
        else:
            assert np.isfinite(study.sites.volume).all()
            assert not (study.samples["value"] <= 0).any()
            assert study.transport.matrices[0].sum(axis=1).max() <= 1 + 1e-6
    assert 0 < refused < 40


def test_every_row_that_is_not_data_is_counted(tmp_path):
    text = f"Report\n{HEADER},UTC,cells/L\nA,2024-01-01,1\n{HEADER}B,2024-01-01,2\nPrinted today\nTotal,,3\n"
    study = load(tmp_path, samples=text)
    assert len(study.samples) == 2
    for what in (
        "row above",
        "row of units",
        "repeat of the header",
        "row without a date",
        "row of comments or totals",
    ):
        assert noted(study, f"Left out 1 {what}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "A,2024-01-01,1,200\n", "row 2 has more cells than the header"),
        ('site,date,concentration,note\nA,2024-01-01,1,"cloudy\nB,2024-01-01,2,\n', "row 2: a quote"),
        ("", "is empty"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, samples=content)


def test_a_guessed_encoding_is_stated_and_can_be_set(tmp_path):
    content = (HEADER + "Łeba,2024-01-01,1\n").encode("cp1250")
    assert noted(load(tmp_path, samples=content), "samples.encoding")
    assert load(tmp_path, {"samples.encoding": "cp1250"}, samples=content).sites.names == ("Łeba",)


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="number of rows.*limit of 5"):
        load(tmp_path, samples=HEADER + "A,2024-01-01,1\n" * 6)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "counts.xlsx")
    return {"samples.file": "counts.xlsx"}


def test_a_workbook_keeps_its_stored_numbers_and_dates(tmp_path):
    header = ["Site", "Date", "Concentration"]
    rows = [
        ["Counts"],
        [],
        header,
        [7, datetime.datetime(2024, 3, 4, 9, 30), 1.125],
        [7, datetime.date(2024, 3, 5), "<0,5"],
    ]
    study = load(tmp_path, workbook(tmp_path, notes=[["Read me"]], data=rows))
    assert results(study) == [("7", "2024-03-04", 0, 1.125), ("7", "2024-03-05", -1, 0.5)]
    assert noted(study, "none of the workbook's other sheets")


def test_several_sheets_of_samples_need_a_choice(tmp_path):
    header = ["site", "date", "concentration"]
    keys = workbook(tmp_path, y23=[header, ["A", "2023-01-01", 1]], y24=[header, ["B", "2024-01-01", 2]])
    with pytest.raises(InputError, match=r"samples\.sheet"):
        load(tmp_path, keys)
    assert len(load(tmp_path, keys | {"samples.sheet": "y24"}).samples) == 1
    assert len(load(tmp_path, keys | {"samples.sheet": "y*"}).samples) == 2
