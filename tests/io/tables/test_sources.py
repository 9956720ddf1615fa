"""Archives, and what a workbook holds beside its values."""

import gzip
import io
import zipfile

import openpyxl
import pytest

from habsmc.io.tables import archives
from habsmc.runtime.errors import InputError
from tests.io.input_files import HEADER, SITES, load, noted, results, workbook_bytes, write, zipped

ROWS = [["site", "date", "count"], ["A", "2024-01-01", 5], ["A", "2024-01-02", 6]]


def test_a_packed_file_per_site_keeps_its_name(tmp_path):
    text = "date,count\n2024-01-01,5\n"
    write(tmp_path, "A.csv.gz", gzip.compress(text.encode()))
    write(
        tmp_path, "b.zip", zipped({"x/B.csv": text, "x/C.csv": text, "x/._B.csv": "\0", "README.txt": "Hi"})
    )
    keys = {"samples.file": ["A.csv.gz", "b.zip"], "samples.site": "{file}"}
    with pytest.raises(InputError, match=r"Several files.*B\.csv.*samples\.sheet"):
        load(tmp_path, keys)
    assert load(tmp_path, keys | {"samples.sheet": "*"}).sites.names == ("A", "B", "C")
    assert load(tmp_path, keys | {"samples.sheet": "C.csv"}).sites.names == ("A", "C")


def test_any_table_can_be_packed(tmp_path):
    book = zipped({"lab.xlsx": workbook_bytes(ROWS)})
    study = load(tmp_path, samples=book, sites=gzip.compress(SITES.encode()))
    assert (len(study.sites), len(study.samples)) == (3, 2)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_the_unpacked_size_is_limited(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="once unpacked.*limit of 10,000"):
        load(tmp_path, samples=pack((HEADER + "A,2024-01-01,1\n" * 1000).encode()))


@pytest.mark.parametrize(
    ("content", "message"),
    [(gzip.compress(HEADER.encode())[:-9], "cannot be read"), (zipped({"a.pdf": "x"}), 'no table.*"a.pdf"')],
    ids=["cut short", "no table"],
)
def test_a_useless_archive_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, samples=content)


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        files = {name: book.read(name).decode().replace("<v></v>", "<v />") for name in book.namelist()}
    assert any(old in text for text in files.values())
    return zipped({name: text.replace(old, new) for name, text in files.items()})


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", "#NAME?", "=B9*20"])
def test_an_error_or_a_formula_is_never_a_non_detect(tmp_path, cell):
    rows = [*ROWS, ["A", "2024-01-03", cell], ["A", "2024-01-04", None], [None, None, cell]]
    text = "\n".join(",".join(str(item or "") for item in row) for row in rows[:-1])
    for content in (workbook_bytes(rows), text):
        study = load(tmp_path, {"samples.blank": "not_detected"}, samples=content)
        assert [row[1][-1] for row in results(study)] == ["1", "2", "4"]
        assert noted(study, "Left out 1 result marked as not counted, or spoilt")


def test_a_formula_s_zero_counts_only_if_it_was_calculated(tmp_path):
    placeholder = edited(workbook_bytes([*ROWS, ["A", "2024-01-03", "=B9*20"]]), "<v />", "<v>0</v>")
    assert len(load(tmp_path, samples=placeholder).samples) == 2
    assert len(load(tmp_path, samples=edited(placeholder, 'fullCalcOnLoad="1"', "")).samples) == 3


def test_an_error_among_covariates_is_a_gap(tmp_path):
    rows = [["date", "temp"], ["2024-01-01", 9.5], ["2024-01-02", "#DIV/0!"]]
    assert list(load(tmp_path, sites=SITES, covariates=workbook_bytes(rows)).covariates["temp"]) == [9.5]


def test_serials_count_from_the_workbook_s_own_year(tmp_path):
    rows = [ROWS[0], ["A", 43900, 5]]
    for epoch, date in (("WINDOWS_EPOCH", "2020-03-10"), ("MAC_EPOCH", "2024-03-11")):
        content = workbook_bytes(rows, getattr(openpyxl.utils.datetime, epoch))
        assert results(load(tmp_path, samples=content))[0][1] == date
