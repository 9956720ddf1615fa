import pytest

from habsmc.report.summary import describe
from tests.io.input_files import SITES, load, noted


def test_covariates(tmp_path):
    text = "date,site,temp,sky\n"
    text += "2024-01-02,B,10,sun\n2024-01-02,B,12,rain\n2024-01-01,,-1.5,sun\n2024-01-03,A,,sun\n"
    study = load(tmp_path, sites=SITES, covariates=text)
    assert study.covariates[["site", "temp"]].to_numpy().tolist() == [[-1, -1.5], [1, 11]]
    assert noted(study, 'left out the columns "sky"')


def covariates_of(folder, heading, cells, keys=()):
    rows = "".join(f"2024-01-0{day + 1},9.5,{cell}\n" for day, cell in enumerate(cells.split()))
    return load(folder, keys, sites=SITES, covariates=f"date,temp,{heading}\n{rows}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        *((name, "81 17 40") for name in ("licence_no", "BuoyID", "OBJECTID", "Cruise #", "temp_qc", "DOY")),
        ("opened", "1999 2004 2011"),
        ("n", "1 2 3 4 5"),
        ("logger", "007 012 012"),
    ],
)
def test_an_identifier_is_a_covariate_only_when_asked_for(tmp_path, heading, cells):
    study = covariates_of(tmp_path, heading, cells)
    assert describe(study).fields["covariates"] == ["temp"]
    assert noted(study, f'"{heading}", which look like identifiers')
    assert f'"{heading}"' in describe(covariates_of(tmp_path, heading, cells, {"covariates.value": "*"})).text


@pytest.mark.parametrize(
    "heading", ["NO3", "Day length", "upwelling index", "No of farms", "rain mm/day", "Turbid", "Flow (m3/s)"]
)
def test_a_measurement_is_not_taken_for_an_identifier(tmp_path, heading):
    cells = "1900 2000 1950" if "Flow" in heading else "3 8 5"
    assert heading in covariates_of(tmp_path, heading, cells).covariates


def test_sites_are_found_by_their_names_under_any_heading(tmp_path):
    study = load(tmp_path, sites=SITES, covariates="date,Buoy,temp\n2024-01-01,A,9\n2024-01-01,C,12\n")
    assert study.covariates[["site", "temp"]].to_numpy().tolist() == [[0, 9], [2, 12]]
