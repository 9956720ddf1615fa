"""`where` and `taxon`."""

import pytest

from habsmc.runtime.errors import InputError
from tests.io.input_files import HEADER, load, noted, results, write

SEEN = (
    "site,date,depth,Name,count\n"
    "A,2024-01-01,1,Chaetoceros,900\nA,2024-01-01,1,Noctiluca,present\n"
    "B,2024-01-01,1,Chaetoceros,800\nB,2024-01-01,1,Karenia,60\n"
)
TAXON = {"samples.taxon.name": "karenia", "samples.detection_limit": 20}
READ = [("A", "2024-01-01", -1, 20), ("B", "2024-01-01", 0, 60)]


@pytest.mark.parametrize("combine", [None, "sum", "max"])
def test_a_sample_without_the_taxon_is_one_non_detect(tmp_path, combine):
    assert results(load(tmp_path, TAXON | {"samples.combine": combine}, samples=SEEN)) == READ


def test_where_says_when_it_drops_whole_samples(tmp_path):
    assert noted(load(tmp_path, {"samples.where.name": "Karenia"}, samples=SEEN), "drops 1 of the 2 samples")
    for keys in ({"name": "Chaetoceros"}, {"site": "B"}):
        settings = {"samples.where": keys, "samples.combine": "replicates"}
        assert not noted(load(tmp_path, settings, samples=SEEN), "samples.taxon.")


def test_a_sample_can_be_spread_over_files_and_spellings(tmp_path):
    write(tmp_path, "more.csv", "site,date,name,count\na,1 Jan 2024 10:30,KARENIA.,5\n")
    study = load(tmp_path, TAXON | {"samples.file": "*.csv"}, samples=SEEN)
    assert [row[2:] for row in results(study)] == [(0, 5), (0, 60)]


@pytest.mark.parametrize(
    "rows",
    [
        "C,2024-01-01,1,Karenia,\nC,2024-01-01,1,Chaetoceros,5",
        "C,2024-01-01,1,Karenia,#DIV/0!\nC,2024-01-01,1,Chaetoceros,5",
        "C,2024-01-01,1,Karenia,TNTC\nC,2024-01-01,1,Chaetoceros,5",
        "C,2024-01-01,1,#N/A,7000\nC,2024-01-01,1,Chaetoceros,5",
        "C,2024-01-01,1,,not sampled",
        "C,2024-01-01,9,Chaetoceros,5",
    ],
)
def test_no_non_detect_is_made_of_a_sample_that_does_not_show_one(tmp_path, rows):
    keys = TAXON | {"samples.where": {"count": "!TNTC", "depth": "1"}}
    assert results(load(tmp_path, keys, samples=SEEN + rows)) == READ


def test_doubtful_non_detects_are_pointed_out(tmp_path):
    assert noted(load(tmp_path, TAXON, samples=SEEN + "C,2024-01-01,1,,"), "no result for any taxon")
    deep = load(tmp_path, TAXON | {"samples.where.depth": 1}, samples=SEEN + "A,2024-01-01,9,Karenia,5")
    assert results(deep) == READ
    assert noted(deep, "1 sample had a row for the taxon")


def test_a_misspelt_taxon_does_not_clear_every_sample(tmp_path):
    with pytest.raises(InputError, match='but there is "Karenia"'):
        load(tmp_path, TAXON | {"samples.taxon.name": "Karena"}, samples=SEEN)
    assert noted(load(tmp_path, TAXON | {"samples.taxon.name": "Pyrodinium"}, samples=SEEN), "No row matches")
    study = load(tmp_path, TAXON, samples=SEEN + "A,2024-01-01,1,Karenia brevis,5")
    assert noted(study, '"Karenia brevis" were not counted as')


def test_an_exclusion_needs_its_column_in_only_some_files(tmp_path):
    write(tmp_path, "more.csv", "site,date,count\nA,2024-01-08,TNTC\nA,2024-01-15,7\n")

    def read(name, pattern):
        keys = {"samples.file": "*.csv", f"samples.where.{name}": pattern}
        return load(tmp_path, keys, samples=HEADER + "A,2024-01-01,5")

    assert list(read("count", "!TNTC").samples["value"]) == [5, 7]
    for name, pattern in (("cuont", "!TNTC"), ("count", "7")):
        with pytest.raises(InputError, match=f'has no column "{name}"'):
            read(name, pattern)
