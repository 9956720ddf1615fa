"""Numbers, results and dates in their many spellings."""

import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import HEADER, column_of, load, noted, results


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,200", "2.5"], [1200, 2.5]),
        (["1,200", "2,5"], [1.2, 2.5]),
        (["1.200", "1.200.000"], [1200, 1.2e6]),
        (["1.234,5", "1 234,5", "0,125"], [1234.5, 1234.5, 0.125]),
        (["1'234.5", "12,34,567", "1\u202f000"], [1234.5, 1234567, 1000]),
        (["1.2E+03", "1.2 x 10^3", "1.2×10³", "１２００", "~1200", "1200 cells/L"], [1200] * 6),
        (["2778.75 ± 294", "2.125"], [2778.75, 2.125]),
    ],
)
def test_numbers(tmp_path, cells, values):
    assert list(load(tmp_path, samples=column_of(cells)).samples["value"]) == values


@pytest.mark.parametrize(
    ("cell", "separator"), [("1,200", ","), ("1,200", ";"), ("1.200", ";"), ("<1,200", "\t")]
)
def test_an_ambiguous_number_names_the_key_that_settles_it(tmp_path, cell, separator):
    text = column_of(["40", cell], separator)
    with pytest.raises(InputError, match=r"row 3.*could be .*samples\.decimal"):
        load(tmp_path, samples=text)
    values = {results(load(tmp_path, {"samples.decimal": mark}, samples=text))[1][3] for mark in ".,"}
    assert values == {1.2, 1200}


def test_another_column_settles_the_decimal_mark_with_a_warning(tmp_path):
    study = load(tmp_path, samples="site;date;concentration;depth\nA;2024-01-01;1.200;0,5\n")
    assert results(study)[0][3] == 1200
    assert noted(study, "decimal commas elsewhere")


@pytest.mark.parametrize(
    "cell", ["-5", "(5)", "TNTC", "100-200", "inf", "1e999", "10³", "1,2,3", ">0", "2,5"]
)
def test_a_bad_result_is_refused_at_its_row(tmp_path, cell):
    with pytest.raises(InputError, match=r'samples\.csv, row 3, column "concentration"'):
        load(tmp_path, samples=column_of(["1.5", cell]))


def test_censored_results(tmp_path):
    cells = ["<100", "≤ 50", "ND (<20)", "0", "ND", "n.d.", "Not Detected", "<LOD", ">1e6", "7"]
    expected = [(-1, 100), (-1, 50), (-1, 20), *[(-1, 5)] * 5, (1, 1e6), (0, 7)]
    study = load(tmp_path, {"samples.detection_limit": 5}, samples=column_of(cells))
    assert [row[2:] for row in results(study)] == expected


def test_blanks_are_counted_or_are_non_detects_but_a_failed_count_never_is(tmp_path):
    text = column_of(["", "NA", "#DIV/0!", "not sampled", "7"])
    missing, zero = (
        load(tmp_path, samples=text),
        load(tmp_path, {"samples.blank": "not_detected"}, samples=text),
    )
    assert list(missing.samples["censor"]) == [0]
    assert noted(missing, "Left out 2 blank results")
    assert list(zero.samples["censor"]) == [-1, -1, 0]
    assert noted(zero, "Left out 2 results marked as not counted")


def dates_of(folder, cells, keys=()):
    study = load(folder, keys, samples=HEADER + "".join(f'A,"{cell}",1\n' for cell in cells))
    return [row[1] for row in results(study)]


def test_spellings_of_one_date(tmp_path):
    cells = [
        *("2024-03-14", "2024/3/14", "20240314", "14/03/2024", "14.3.2024", "14 Mar 2024", "14-Mar-24"),
        *("March 14th, 2024", "Thu Mar 14 10:00:00 2024", "14 mars 2024", "14. März 2024", "2024年3月14日"),
        *("2024-03-14T23:59:59Z", "2024-03-14 00:30:00+13:00", "14/03/2024 9:05 PM", "2024-03-14 10:00 NZDT"),
        *("45365", "45365.99", "1710400000", "20240314T1200Z"),
    ]
    assert dates_of(tmp_path, cells) == ["2024-03-14"] * len(cells)


@pytest.mark.parametrize("cells", [["03/04/2024", "05/06/2024"], ["24-01-03", "24-01-15", "24-02-27"]])
def test_ambiguous_dates_name_the_key(tmp_path, cells):
    with pytest.raises(InputError, match=r"row 2.*could be.*samples\.date_order"):
        dates_of(tmp_path, cells)


def test_the_order_of_dates_comes_from_the_key_or_from_any_row(tmp_path):
    assert dates_of(tmp_path, ["03/04/2024"], {"samples.date_order": "mdy"}) == ["2024-03-04"]
    assert dates_of(tmp_path, ["03/04/24", "13/04/24"]) == ["2024-04-03", "2024-04-13"]
    text = HEADER + "A,03/04/2024,1\nB,03/14/2024,1\n"
    assert results(load(tmp_path, {"samples.where.site": "A"}, samples=text))[0][1] == "2024-03-04"


@pytest.mark.parametrize("cell", ["2024-02-30", "0224-01-01", "soon", "", "2024", "01/14/2024", "14/01/2204"])
def test_a_bad_date_is_refused_at_its_row(tmp_path, cell):
    with pytest.raises(InputError, match=r"samples\.csv, row 4"):
        dates_of(tmp_path, ["13/01/2024", "14/01/2024", cell])


def test_a_lone_distant_date_is_pointed_out(tmp_path):
    study = load(tmp_path, samples=column_of([1, 2, 3]) + "\nA,2042-01-04,4")
    assert noted(study, "row 5: the date 2042-01-04 is far from the others")
