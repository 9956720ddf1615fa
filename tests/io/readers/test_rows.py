"""`Study.rows` and `Toxin.rows`: every row that is or may be a result, used or not."""

import numpy as np
import pandas as pd
import pytest

import habsmc
from habsmc.study.rows import ROW_TYPES, UNKNOWN_SITE
from tests.io.input_files import HEADER, SITES, load, noted, results

LONG = "site,date,taxon,count\nA,2024-01-01,{},40\nA,2024-01-08,Skeletonema,900\nA,2024-01-08,{},50000\n"


def doubted(rows):
    return rows[rows["doubt"] != ""]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["taxon", "where"])
@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        *(("Alexandrium*", name) for name in ("A. minutum", "Alexandirum spp.", "", "?", "#REF!", "Alex")),
        *(
            ("Alexandrium*", name)
            for name in ("cf. Alexandrium", "Alex andrium", "Aleksandrium", "A.minutum")
        ),
        *(("Pseudo-nitzschia*", name) for name in ("Pseudonitzschia", "P. australis", "Pseudo nitzchia sp")),
        *(
            ("Karenia brevis", name)
            for name in ("Karenia sp.", "K. brevis", "Karenia cf. brevis", "Karenia breve")
        ),
        *(("DSP", name) for name in ("DPS", "DSP toxins", "Okadaic acid")),
    ],
)
def test_a_name_that_may_be_the_taxon_is_a_doubt_and_no_clean_sample(tmp_path, key, pattern, name):
    study = load(tmp_path, {f"samples.{key}.taxon": pattern}, samples=LONG.format(pattern.strip("*"), name))
    assert results(study) == [("A", "2024-01-01", 0, 40)]
    [row] = doubted(study.rows).itertuples()
    assert (row.site, row.value, row.text, row.place) == (0, 50000, "50000", "samples.csv, row 4")
    assert row.date == pd.Timestamp("2024-01-08")


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("Alexandrium*", "Akashiwo sanguinea"),
        ("Alexandrium*", "Chaetoceros sp. A"),
        ("Pseudo-nitzschia*", "Nitzschia"),
        ("Karenia brevis", "Karenia mikimotoi"),
        ("Dinophysis acuta", "Dinophysis acuminata"),
        ("DSP", "PSP"),
        (["Alexandrium*", "!A. sanguinea"], "A. sanguinea"),
    ],
)
def test_another_taxon_raises_nothing(tmp_path, pattern, name):
    first = np.ravel(pattern)[0].strip("*")
    study = load(tmp_path, {"samples.taxon.taxon": pattern}, samples=LONG.format(first, name))
    assert [row[2] for row in results(study)] == [0, -1]
    assert list(study.rows["doubt"]) == ["", ""]


def test_names_that_are_used_side_by_side_are_different_things(tmp_path):
    def rows(weeks):
        lines = [
            f"A,2024-01-0{day + 1},{name},70"
            for day in range(weeks)
            for name in ("Gymnodinium", "Gyrodinium")
        ]
        text = "\n".join(["site,date,taxon,count", *lines])
        return load(tmp_path, {"samples.taxon.taxon": "Gymnodinium"}, samples=text).rows

    assert (len(doubted(rows(1))), len(doubted(rows(4)))) == (1, 0)


def test_a_row_that_says_nothing_was_seen_is_clean_and_an_empty_one_is_not(tmp_path):
    text = "site,date,taxon,count\nA,2024-01-01,Karenia,40\nA,2024-01-08,,0\nA,2024-01-15,,\n"
    study = load(tmp_path, {"samples.taxon.taxon": "Karenia"}, samples=text)
    assert [row[2] for row in results(study)] == [0, -1]
    assert list(study.rows["doubt"]) == ["", "", "is blank"]


def test_where_gives_doubts_for_what_may_be_a_result_of_the_same_thing(tmp_path):
    lines = [
        "Surface,5",
        "Bottom,900",
        "Surfcae,800",
        ",700",
        "Surface,TNTC",
        "Bottom,TNTC",
        "Surface,pending",
    ]
    text = "site,date,depth,count\n" + "".join(f"A,2024-01-0{k + 1},{line}\n" for k, line in enumerate(lines))
    text += ",2024-01-09,Surface,600\nB,soon,Surface,500\nB,2024-01-09,Surface,\n"
    where = {"depth": "Surface", "count": "!TNTC", "site": "?*", "date": "2*"}
    rows = doubted(load(tmp_path, {"samples.where": where}, samples=text, sites=SITES).rows)
    assert list(rows["text"]) == ["900", "800", "700", "TNTC", "TNTC", "pending", "600", "", "500"]
    assert list(rows["censor"]) == [0, 0, 0, 1, 1, 0, 0, 0, 0]
    assert list(rows["site"]) == [0, 0, 0, 0, 0, 0, UNKNOWN_SITE, 1, 1]
    assert list(rows["value"].isna()) == [False] * 3 + [True] * 3 + [False, True, False]
    assert list(rows["date"].isna()) == [False] * 8 + [True]
    assert rows.dtypes.astype(str).to_dict() == ROW_TYPES


def test_where_gives_no_doubts_for_another_part_of_each_sample_or_another_region(tmp_path):
    lines = [f"A,2024-01-0{day},north,{part}" for day in "123" for part in ("x,5", "y,900")]
    text = "\n".join(
        ["site,date,region,part,count", *lines, "B,2024-01-04,south,x,900", "A,2024-01-05,north,y,900"]
    )
    assert doubted(
        load(tmp_path, {"samples.where": {"region": "north", "part": "x"}}, samples=text).rows
    ).empty


@pytest.mark.parametrize("sites", [SITES, None])
def test_rows_that_cannot_be_placed(tmp_path, sites):
    text = "x,y,date,result\n0,0,2024-01-01,9\n0,556,2024-01-02,900\n,,2024-01-03,800\n0,9e4,2024-01-04,700\n"
    text += "".join(f"5e4,0,2024-02-0{day},600\n" for day in range(1, 7))
    rows = doubted(
        load(tmp_path, {"toxin.threshold": 160}, toxin=text, **({"sites": sites} if sites else {})).toxin.rows
    )
    expected = [(900, 0), (800, UNKNOWN_SITE), (700, UNKNOWN_SITE)] if sites else [(800, UNKNOWN_SITE)]
    assert list(zip(rows["value"], rows["site"], strict=True)) == expected
    assert (rows["doubt"].iloc[0] == "lies 556 m from A, and was left out") == bool(sites)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "A,2024-01-01T14:30:00Z,5\nA,2024-01-02,6\n",
        HEADER + "A,1 Jan 2024 2:30 PM,5\nA,2 Jan 2024 00:00,6\n",
        "site,date,when,count\nA,2024-01-01,14:30,5\nA,2024-01-02,,6\n",
    ],
)
def test_times_of_day(tmp_path, text):
    assert list(load(tmp_path, samples=text).rows["time"]) == [pd.Timestamp("2024-01-01 14:30"), pd.NaT]


def test_a_sum_is_one_row_also_from_a_data_frame():
    frame = pd.DataFrame({"site": "A", "date": "2024-01-01", "taxon": ["a", "b", "c"], "count": [7, 5, None]})
    with pytest.warns(habsmc.HabsmcWarning, match="blank"):
        rows = habsmc.make_study(frame, settings={"samples.combine": "sum"}).rows
    assert list(zip(rows["text"], rows["doubt"], strict=True)) == [("5 + 7", ""), ("", "is blank")]
    assert rows["value"][0] == 12


def test_a_toxin_that_is_often_not_tested_for_raises_no_doubts(tmp_path):
    days = pd.date_range("2024-01-01", periods=60)
    frame = pd.DataFrame({"site": "A", "date": days, "DSP": [0] * 59 + [None], "PSP": [None, 50] * 30})
    keys = {"toxin.threshold": 160, "toxin.detection_limit": 10}
    for name, doubts in (("PSP", 0), ("DSP", 1)):
        study = load(tmp_path, keys | {"toxin.value": name}, toxin=frame.to_csv(index=False))
        assert (len(doubted(study.toxin.rows)), study.rows) == (doubts, None)


def test_limits_by_species(tmp_path):
    text = "site,date,species,result\n"
    text += "".join(f"A,2024-01-01,{name},9\n" for name in ("Crab meat", "crab viscera", "Mussel"))

    def read(limits):
        return load(tmp_path, {"toxin.threshold": limits}, toxin=text)

    toxin = read({"*": 25, "Crab*": 20, "Crab visc*": 30}).toxin
    assert (toxin.threshold, toxin.species_limits) == (25, {"Crab meat": 20, "crab viscera": 30})
    assert read({"Crab*": 30, "Mussel": 20}).toxin.threshold == 20
    assert noted(read({"Carb*": 10, "*": 20}), 'No species matches "Carb*"')
    with pytest.raises(habsmc.InputError, match='no limit for the species "Mussel"'):
        read({"Crab*": 30})
    with pytest.raises(habsmc.InputError, match="numbers by species"):
        read({"Crab*": -1})
