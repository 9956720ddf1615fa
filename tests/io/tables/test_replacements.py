"""The `replace` key, and parsing each file once."""

import textwrap

import pytest

from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.reuse import parsing_once
from habsmc.runtime.errors import InputError
from tests.io.input_files import HEADER, SITES, column_of, dense, load, noted, results, write

pytestmark = pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")


def test_a_laboratorys_own_words_and_spellings(tmp_path):
    text = HEADER + "Opua,2024-01-01,ntd\nOpua Bay (outer),2024-01-02,31\nOpus,2024-01-03,TNTC\n"
    rules = {"Opu*": "Opua", "Opus": "B", "B": "C", "NTD": "<5", "TNTC": ">9000"}
    study = load(tmp_path, {"samples.replace": rules}, samples=text)
    assert sorted(row[::2] + row[3:] for row in results(study)) == [
        ("B", 1, 9000),
        ("Opua", -1, 5),
        ("Opua", 0, 31),
    ]
    assert noted(study, 'read "ntd" as "<5"')


def test_a_rule_never_changes_results_by_accident(tmp_path):
    study = load(tmp_path, {"samples.replace": {"?": "not sampled"}}, samples=column_of(["?", "7"]))
    assert list(study.samples["value"]) == [7]
    text = HEADER + "101,2024-01-01,101\n"
    with pytest.raises(InputError, match=r"replace = \{ site = \{ 101 = \"1\" \} \}"):
        load(tmp_path, {"samples.replace": {"101": 1}}, samples=text)
    study = load(tmp_path, {"samples.replace": {"Site": {"101": 1}}}, samples=text)
    assert results(study) == [("1", "2024-01-01", 0, 101)]


def test_unknown_sites_come_as_one_table_that_can_be_pasted(tmp_path):
    sites = "site\nSt Mary's Bay\nOpua Bay\nHitaua Bay\n"
    text = HEADER + "St Mary’s Bay,2024-01-01,1\nOpua B.,2024-01-01,2\nHitaua,2024-01-01,3\n"
    with pytest.raises(InputError) as refusal:
        load(tmp_path, sites=sites, samples=text)
    pasted = textwrap.dedent(str(refusal.value).split("\n", 1)[1])
    keys = f'[sites]\nfile = "sites.csv"\n[samples]\nfile = "samples.csv"\n{pasted}'
    found = {row[0]: row[3] for row in results(load_study(write(tmp_path, "study.toml", keys)))}
    assert found == {"St Mary's Bay": 1, "Opua Bay": 2, "Hitaua Bay": 3}


@pytest.mark.parametrize(
    "transport",
    [",A,Bee\nA,0.5,0.25\nBee,none,1\n", "from,to,share\nA,A,0.5\nA,Bee,0.25\nBee,Bee,1\nBee,A,none\n"],
)
def test_the_labels_of_transport_are_replaced(tmp_path, transport):
    keys = {"transport.replace": {"Bee": "B", "none": 0}}
    study = load(tmp_path, keys, sites="site\nA\nB\n", transport=transport)
    assert dense(study).tolist() == [[0.5, 0.25], [0, 1]]


def test_files_are_parsed_once_within_the_block_and_never_kept_after_it(tmp_path):
    files = {
        "sites": SITES,
        "samples": "Title\nsite,date,a,b\nA,2024-01-01,NTD,2\n",
        "transport": "1,0,0\n0,1,0\n0,0,1\n",
    }
    keys = {f"{name}.file": f"{name}.csv" for name in files} | {"samples.value": "b"}
    with parsing_once():
        first = load(tmp_path, keys, **files)
        for name in files:
            write(tmp_path, f"{name}.csv", "")
        other = load(tmp_path, keys | {"samples.value": "a", "samples.replace": {"NTD": "<3"}})
        again = load(tmp_path, keys)
    assert results(other) == [("A", "2024-01-01", -1, 3)]
    assert (results(again), again.notes) == (results(first), first.notes)
    with pytest.raises(InputError, match="is empty"):
        load(tmp_path, keys)
