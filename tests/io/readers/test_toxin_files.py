import pytest

import habsmc
from habsmc.study.stocks import toxin_series
from tests.io.input_files import load, noted, write

KEYS = {"toxin.threshold": 160, "toxin.detection_limit": 10}
FLESH = """site,date,species,result
A,2024-01-01,Mussel,<20
A,2024-01-01,oyster,35
B,2024-01-08,mussel,170
B,2024-01-15,Mussel,0
"""


def column(cells, heading="result"):
    return "\n".join(
        [f"site,date,{heading}", *(f"A,2024-01-{k + 1:02},{cell}" for k, cell in enumerate(cells))]
    )


def found(study):
    results = study.toxin.results
    return [(study.sites.names[row.site], row.species, row.censor, row.value) for row in results.itertuples()]


@pytest.mark.parametrize(
    "counts", [None, "site,date,count\nC,2024-01-01,5\nb,2024-01-01,7\nB,2024-01-02,7\n"]
)
def test_species_and_sites_of_their_own(tmp_path, counts):
    study = load(tmp_path, KEYS, toxin=FLESH, **({"samples": counts} if counts else {}))
    expected = [
        ("A", "Mussel", -1, 20),
        ("A", "oyster", 0, 35),
        ("B", "Mussel", 0, 170),
        ("B", "Mussel", -1, 10),
    ]
    assert found(study) == expected
    assert [study.sites.names[site] for site in study.samples["site"]] == (["B", "C", "B"] if counts else [])
    assert list(study.samples) == ["date", "site", "censor", "value", "error"]
    fields = habsmc.check(study).as_dict()["toxin"]
    assert (fields["results"], fields["exceedances"], fields["species"]) == (4, 1, ["Mussel", "oyster"])


def test_forms_of_a_toxin_add_up_within_a_species(tmp_path):
    text = "site,date,animal,toxin,result\nA,2024-01-01,clam,OA,100\nA,2024-01-01,clam,DTX2,70\n"
    text += "A,2024-01-01,cockle,OA,30\n"
    keys = KEYS | {"toxin.species": "animal"}
    with pytest.raises(habsmc.InputError, match=r'"DTX2", "OA".*toxin\.where'):
        load(tmp_path, keys, toxin=text)
    summed = load(tmp_path, keys | {"toxin.combine": "sum"}, toxin=text)
    assert found(summed) == [("A", "clam", 0, 170), ("A", "cockle", 0, 30)]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (FLESH, {}, "has no toxin.threshold"),
        (FLESH, KEYS | {"toxin.detection_limit": 160}, r"detection_limit \(160\) is not below"),
        (column(["30,ug/kg", "0.2,mg/kg"], "result,unit"), KEYS, "several units"),
        (column([30], "DSP (µg OA eq/kg)"), KEYS | {"toxin.unit": "mg/kg"}, "but toxin.unit is"),
        (column([30], "PSP （µg/100 g）"), KEYS | {"toxin.unit": "µg/kg"}, "but toxin.unit is"),
        (column([0.03, 0.2, 0]), KEYS, "another unit.*Correct toxin.threshold"),
        (column([0, 0]), {"toxin.threshold": 160}, "Set toxin.detection_limit"),
        (column(["lots"]), KEYS, "toxin.replace"),
    ],
)
def test_what_is_refused(tmp_path, text, keys, message):
    with pytest.raises(habsmc.InputError, match=message):
        load(tmp_path, keys, toxin=text)


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (column(range(30_000, 36_000, 1000)), {}, "look as if they were in another unit"),
        (column([0.03, 0.2]), {"toxin.detection_limit": 0.01}, "look as if they were in another unit"),
        (column([40] * 5) + "".join(f"\nA,2025-01-0{k + 1},0.04" for k in range(5)), {}, "mixed units"),
        (column([30, "<200"]), {}, "None of them counts as a clean result"),
        (column(["30,mussel", "30,"], "result,species"), {}, "No species is given"),
    ],
)
def test_what_is_doubted(tmp_path, text, keys, note):
    assert noted(load(tmp_path, KEYS | keys, toxin=text), note)


def test_one_unit_under_several_names(tmp_path):
    text = column(["3,ppm", "4,mg/kg", "5,µg DA/g"], "result,unit")
    assert load(tmp_path, {"toxin.threshold": 20, "toxin.unit": "mg/kg"}, toxin=text).toxin.unit == "mg/kg"


def test_a_bare_non_detect_takes_the_smallest_detection_so_far(tmp_path):
    text = column([120, 0, 0]) + "\nB,2024-01-03,15\nB,2024-01-04,5"
    flesh = toxin_series(load(tmp_path, {"toxin.threshold": 160}, toxin=text))
    assert flesh.samples["value"].tolist() == [120, 120, 15, 15, 5]


def test_a_section_without_a_file(tmp_path):
    with pytest.raises(habsmc.InputError, match="no effect without toxin.file"):
        load(tmp_path, KEYS, samples=column([5]))


def test_init_asks_for_the_limit(tmp_path):
    text = FLESH.replace("species,result", "Shellfish,DSP (µg/kg)")
    draft = habsmc.draft_study(path=tmp_path / "study.toml", toxin=write(tmp_path, "flesh.csv", text))
    asked = [question.partition(":")[0] for question in draft.questions]
    assert "toxin.threshold" in asked
    assert "forecast.threshold" not in asked
    with pytest.warns(habsmc.HabsmcWarning, match="Merged"):
        study = habsmc.load_study(draft.path, KEYS)
    assert (study.toxin.unit, len(study.toxin.results)) == ("µg/kg", 4)
    assert 'species = "Shellfish"' in draft.path.read_text(encoding="utf-8")
