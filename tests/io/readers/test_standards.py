"""Exports that follow a published standard, and workbooks as a spreadsheet shows them."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import habsmc
from habsmc import InputError

pytestmark = pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")


def results(path, **keys):
    return habsmc.make_study(path, settings=keys).samples[["censor", "value"]].to_numpy().tolist()


def written(tmp_path, text, name="lab.csv", encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


WQX = (
    "Location_Identifier,Activity_StartDate,Result_ResultDetectionCondition,Result_Measure,DetectionLimit_TypeA,"
    "DetectionLimit_MeasureA,DetectionLimit_TypeB,DetectionLimit_MeasureB\n"
    "A,2024-06-01,,2,,,,\n"
    "A,2024-06-02,Above Operating Range,,Method Detection Level,0.1,Upper Quantitation Limit,50\n"
    "A,2024-06-03,Below Daily Detection Limit,,Upper Quantitation Limit,50,Method Detection Level,0.1\n"
    "A,2024-06-04,Not Detected at Reporting Limit,0.3,Reporting Limit,0.3,,\n"
    "A,2024-06-05,Unable to Measure,,,,,\n"
)


def test_the_water_quality_portals_conditions_and_limits(tmp_path):
    assert results(written(tmp_path, WQX), **{"samples.blank": "not_detected"}) == [
        [0, 2],
        [1, 50],
        [-1, 0.1],
        [-1, 0.3],
    ]
    with pytest.raises(InputError, match="Download it again"):
        results(written(tmp_path, WQX + "ERROR: INCOMPLETE DATA - PLEASE RETRY\n"))


def archive(tmp_path, **tables):
    with zipfile.ZipFile(tmp_path / "dwca.zip", "w") as packed:
        for name, text in tables.items():
            packed.writestr(f"{name}.txt", text.replace(",", "\t"))
    return tmp_path / "dwca.zip"


def test_darwin_core_joins_on_the_cores_id_and_knows_its_quantity(tmp_path):
    path = archive(
        tmp_path,
        event="id,eventID,eventDate,locationID\n1,e1,2024-03-04,Bay\n2,e2,2024-03-11,Bay\n",
        occurrence="id,occurrenceID,organismQuantity,organismQuantityType,sampleSizeValue,sampleSizeUnit\n"
        "1,o1,200,individuals,10,millilitre\n2,o2,50,individuals,1,millilitre\n",
        facts="id,occurrenceID,measurementType,measurementValue\n1,o1,Concentration of chlorophyll,2\n",
    )
    with pytest.raises(InputError, match="several units"):
        results(path)
    assert results(path, **{"forecast.unit": "cells/L"}) == [[0, 20_000], [0, 50_000]]


def test_erddaps_units_row_coordinates_and_failed_values(tmp_path):
    counts = written(
        tmp_path, "station,time,salinity,count\n,UTC,1e-3,cells L-1\nPier,2024-03-04T17:00:00Z,33.5,120\n"
    )
    text = "time,z,warmth,warmth_qc_agg\n2024-03-01,-1.0,14.2,1\n2024-03-02,-1.0,99,4\n"
    study = habsmc.make_study(counts, covariates=written(tmp_path, text, "warmth.csv"))
    assert study.samples["value"].tolist() == [120]
    assert study.covariates.drop(columns=["date", "site"]).to_dict("list") == {"warmth": [14.2]}


def workbook(tmp_path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(tmp_path / "lab.xlsx")
    return tmp_path / "lab.xlsx"


def test_merged_cells_hold_for_all_their_rows_and_formats_show_their_signs(tmp_path):
    def change(sheet):
        sheet.merge_cells("A2:A4")
        sheet["C2"].number_format, sheet["C4"].number_format = '"<"0', "\\>0"

    rows = [
        ["site", "date", "count"],
        ["A", "2024-03-04", 38],
        [None, "2024-03-11", 52],
        [None, "2024-03-18", 70],
    ]
    assert results(workbook(tmp_path, rows, change)) == [[-1, 38], [0, 52], [1, 70]]


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    days = pd.date_range("2024-03-04", periods=10, freq="7D")
    typed = [
        f"{day:%d/%m/%Y}" if day.day > 12 else datetime.date(day.year, day.day, day.month) for day in days
    ]
    with pytest.raises(InputError, match="swapped their day and month"):
        results(workbook(tmp_path, [["site", "date", "count"], *(["A", day, 5] for day in typed)]))


@pytest.mark.parametrize(
    "date", ["10:30 Oct 5 2024", "Saturday, 5 October 2024", "5. Okt. 2024", "2024-10-05/07"]
)
def test_ordinary_dates(date):
    assert habsmc.make_study({"site": ["A"], "date": [date], "count": [5]}).samples["date"][
        0
    ] == pd.Timestamp("2024-10-05")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1250"])
def test_a_unicode_file_is_not_garbled_by_the_studys_encoding(tmp_path, encoding):
    path = written(tmp_path, "site,date,count\nŁeba,2024-01-01,5\n", encoding=encoding)
    assert habsmc.make_study(path, settings={"samples.encoding": "cp1250"}).sites.names == ("Łeba",)


def test_a_row_of_results_is_never_the_header(tmp_path):
    text = "Ort,Tag,Art,Menge\nA,2024-01-01,x,5\nstation,2024-01-08,count,6\nA,2024-01-15,x,7\n"
    keys = {"samples": {"site": "Ort", "date": "Tag", "value": "Menge"}}
    assert len(results(written(tmp_path, text), **keys)) == 3


def test_distances_are_refused_as_shares():
    distances = pd.read_csv(
        io.StringIO("source,destination,share\nA,B,3\nB,A,3\nA,C,5\nC,A,5\nB,C,4\nC,B,4\n")
    )
    with pytest.raises(InputError, match="looks like distances"):
        habsmc.make_study(sites=list("ABC"), transport=distances, settings={"transport.normalise": "rows"})


def test_matrices_in_a_models_own_calendar(tmp_path):
    time = "time", [0, 31, 59], {"units": "days since 2024-01-01", "calendar": "noleap"}
    shares = ("time", "source", "destination"), np.tile(0.5 * np.eye(2), (3, 1, 1))
    xr.Dataset({"share": shares}, {"time": time}).to_netcdf(tmp_path / "flow.nc")
    dates = habsmc.make_study(sites=["A", "B"], transport=tmp_path / "flow.nc").transport.dates
    assert dates.astype(str).tolist() == ["2024-01-01", "2024-02-01", "2024-03-01"]


def test_samples_in_feet_are_placed_on_a_grid_in_feet():
    sites = {"site": ["A", "B"], "x (ft)": [1_270_000, 1_280_000], "y (ft)": 230_000}
    samples = {"x (ft)": [1_280_100], "y (ft)": 230_000, "date": "2024-03-04", "count": 5}
    assert habsmc.make_study(samples, sites, settings={"sites.crs": "EPSG:2285"}).samples[
        "site"
    ].tolist() == [1]
