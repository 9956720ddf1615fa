import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import load, noted, results


def read(folder, heading, cells, keys=()):
    return load(folder, keys, samples=f"site,count,{heading}\nA,5,{cells}\n")


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Date (analysis),Date of collection", "2024-06-01,2024-03-04"),
        ("Date,Sample date", "2024-06-01,2024-03-04"),
        ("Date sample received,Field date,Last updated", "2024-06-01,2024-03-04,2025-01-01"),
        ("validated,Datum", "yes,2024-03-04"),
        ("eventDate,year,month,day", ",2024,3,4"),
        ("modified date,Sample Day,Sample Month,Sample Year", "2025-01-01,4,March,2024"),
        ("yearidentified,monthidentified,dayidentified,Yr,Mo,Dy", "2025,1,1,24,3.0,04"),
    ],
)
def test_the_date_is_that_of_sampling(tmp_path, heading, cells):
    assert results(read(tmp_path, heading, cells))[0][1] == "2024-03-04"


def test_the_key_names_the_year_month_and_day(tmp_path):
    heading, cells, names = "Tag,Monat,Jahr", "4,März,24", ["Jahr", "Monat", "Tag"]
    assert results(read(tmp_path, heading, cells, {"samples.date": names}))[0][1] == "2024-03-04"
    with pytest.raises(InputError, match="year, month and day"):
        read(tmp_path, heading, cells, {"samples.date": names[:2]})
    with pytest.raises(InputError, match="row 2.*in that order"):
        read(tmp_path, heading, "4,3,2024", {"samples.date": names[::-1]})


def test_another_date_is_never_taken_in_silence(tmp_path):
    assert noted(read(tmp_path, "Analysis date", "2024-03-04"), "since there is no other")
    with pytest.raises(InputError, match=r"not when a sample was taken.*samples\.date"):
        read(tmp_path, "Date modified", "2024-03-04")
