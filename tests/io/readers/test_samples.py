import json

import numpy as np
import pandas as pd
import pytest

from habsmc.runtime.errors import InputError
from habsmc.study.geography import with_sites
from tests.io.input_files import HEADER, SITES, dense, load, noted, results, write

EXPECTED = [("A", "2024-01-01", 0, 5), ("B", "2024-01-01", -1, 2), ("A", "2024-01-08", 0, 7)]
WIDE = "date,A,B\n2024-01-01,5,<2\n2024-01-08,7,\n"
SPECIES = (
    "site,date,depth,species,count\n"
    "A,2024-01-01,1,Karenia a,5\nA,2024-01-01,1,Karenia b,7\nA,2024-01-01,1,Karenia c,<2\n"
    "A,2024-01-01,9,Karenia a,<2\nA,2024-01-01,9,Karenia b,<3\nA,2024-01-01,9,Dinophysis,99\n"
)


def test_a_column_per_site(tmp_path):
    assert results(load(tmp_path, samples=WIDE, sites=SITES)) == EXPECTED
    assert results(load(tmp_path, {"samples.site": "{columns}"}, samples=WIDE)) == EXPECTED
    with pytest.raises(InputError, match=r"samples\.site.*\{columns\}"):
        load(tmp_path, samples=WIDE)


def test_a_file_per_site(tmp_path):
    write(tmp_path, "A.tsv", "Year\tMonth\tDay\tCells/L\n2024\t1\t1\t5\n2024\t1\t8\t7\n")
    write(tmp_path, "B.tsv", "Sample Date\tResult\n2024-01-01\t<2\n")
    assert results(load(tmp_path, {"samples.file": ["*.tsv", "A.tsv"], "samples.site": "{file}"})) == EXPECTED


def test_a_column_per_taxon(tmp_path):
    text = "site,date,Karenia a,Karenia b,Other\nA,2024-01-01,5,7,1\nA,2024-01-01,0,,1\n"
    with pytest.raises(InputError, match=r'samples\.value to one of "Karenia a", "Karenia b", "Other"'):
        load(tmp_path, samples=text)
    study = load(tmp_path, {"samples.value": "karenia*", "samples.combine": "sum"}, samples=text)
    assert [row[2:] for row in results(study)] == [(-1, None), (0, 12)]


@pytest.mark.parametrize(
    ("combine", "expected"),
    [("sum", [(-1, 3), (0, 12)]), ("max", [(0, 7)]), (None, [(-1, 2), (-1, 2), (-1, 3), (0, 5), (0, 7)])],
)
def test_species_of_one_sample(tmp_path, combine, expected):
    study = load(
        tmp_path, {"samples.where": {"species": "karenia*"}, "samples.combine": combine}, samples=SPECIES
    )
    assert [row[2:] for row in results(study)] == expected
    assert noted(study, "Left out 1 row that samples.where")
    assert noted(study, "replicates of one thing") == (combine is None)


def test_where_can_exclude(tmp_path):
    study = load(tmp_path, {"samples.where.count": ["!<*", "!99"]}, samples=SPECIES)
    assert list(study.samples["value"]) == [5, 7]


def test_qualifiers_limits_and_errors_in_their_own_columns(tmp_path):
    text = "site,date,qualifier,result,lod,sd\n"
    text += "A,2024-01-01,<,40,,\nA,2024-01-02,ND,,25,\nA,2024-01-03,,60,25,0.3\n"
    study = load(tmp_path, {"samples.detection_limit": "lod", "samples.error": "sd"}, samples=text)
    assert [row[2:] for row in results(study)] == [(-1, 40), (-1, 25), (0, 60)]
    assert list(study.samples["error"]) == [0, 0, 0.3]


def test_mixed_units_are_refused(tmp_path):
    text = "site,date,result,unit\nA,2024-01-01,1,cells/L\nA,2024-01-02,1,Cells per litre\n"
    assert len(load(tmp_path, samples=text).samples) == 2
    with pytest.raises(InputError, match="several units"):
        load(tmp_path, samples=text + "A,2024-01-03,1,cells/mL\n")


def test_repeated_rows_are_kept_with_a_warning(tmp_path):
    study = load(tmp_path, samples=HEADER + "A,2024-01-01,5\n" * 3)
    assert len(study.samples) == 3
    assert noted(study, "Kept 2 repeated rows")


def test_site_names_match_in_any_form(tmp_path):
    text = HEADER + "cafe\u0301\xa0 bay,2024-01-01,1\n7.0,2024-01-01,2\nNA,2024-01-01,3\n"
    study = load(tmp_path, samples=text, sites="site\nCafé Bay\n007\nNA\n")
    assert [row[0] for row in results(study)] == ["Café Bay", "007", "NA"]


def test_an_unknown_site_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(InputError, match=r'samples\.csv, row 2, column "site": "Opau".*Did you mean "Opua"'):
        load(tmp_path, samples=HEADER + "Opau,2024-01-01,1\n", sites="site\nOpua\n")


def test_positions_go_to_the_nearest_site_within_reach(tmp_path):
    text = "x,y,date,count\n1100,0,2024-01-01,1\n2000,700,2024-01-01,2\n,,2024-01-01,3\n"
    study = load(tmp_path, samples=text, sites=SITES)
    assert [row[0] for row in results(study)] == ["B"]
    assert noted(study, "Left out 1 result more than 0.5 km")
    assert noted(study, "Left out 1 result without a position")
    assert len(load(tmp_path, {"samples.within_km": 1}, samples=text, sites=SITES).samples) == 2


def test_positions_go_to_the_polygon_that_holds_them(tmp_path):
    def ring(low, high):
        return [
            [174 + x, -41 + y] for x, y in [(low, low), (high, low), (high, high), (low, high), (low, low)]
        ]

    shapes = {"outer": [ring(0, 0.3), ring(0.1, 0.2)], "hole": [ring(0.1, 0.2)]}
    features = [
        {"properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": rings}}
        for name, rings in shapes.items()
    ]
    write(tmp_path, "sites.geojson", json.dumps({"features": features}))
    text = "lon,lat,date,count\n174.15,-40.85,2024-01-01,1\n174°03'E,40°57'S,2024-01-02,1\n"
    text += "175,-41,2024-01-03,1\n"
    study = load(tmp_path, {"sites.file": "sites.geojson"}, samples=text)
    assert [row[0] for row in results(study)] == ["hole", "outer"]


@pytest.mark.parametrize("named", [True, False])
def test_sites_from_samples_depend_on_neither_row_order_nor_later_sites(tmp_path, named):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(12), 4)
    frame = pd.DataFrame({"site": [f"S{k}" for k in site], "count": rng.integers(1, 99, len(site))})
    frame["date"] = np.datetime64("2024-01-01") + rng.integers(0, 30, len(site)) + 30 * (site > 8)
    frame["lon"], frame["lat"] = (179.9 + 0.02 * site + 180) % 360 - 180, -17 + rng.normal(0, 3e-4, len(site))
    frame = frame if named else frame.drop(columns="site")
    study, shuffled, early = (
        load(tmp_path, samples=rows.to_csv(index=False))
        for rows in (frame, frame.sample(frac=1, random_state=1), frame[site <= 8])
    )
    assert len(study.sites) == 12
    assert np.ptp(study.sites.xy[:, 0]) == pytest.approx(0.22 * 111_195 * np.cos(np.radians(17)), rel=1e-3)
    for one, other in (
        (study, shuffled),
        (early, with_sites(study, np.isin(study.sites.names, early.sites.names))),
    ):
        assert one.sites.names == other.sites.names
        assert one.samples.equals(other.samples)
        assert np.array_equal(one.sites.xy, other.sites.xy)
        assert np.array_equal(one.sites.onset_weight, other.sites.onset_weight)
        assert np.array_equal(dense(one), dense(other))
