import io
import tomllib

import pandas as pd
import pytest

from habsmc.io.readers.study_file import load_study
from habsmc.runtime.errors import InputError
from habsmc.workflow.drafting import draft_study
from tests.io.input_files import HEADER, results, write

pytestmark = pytest.mark.filterwarnings("ignore::habsmc.runtime.errors.HabsmcWarning")


def test_a_draft_loads_from_its_own_folder_and_lists_what_it_guessed(tmp_path):
    text = (
        'Station;Sample date;Temp;"Ōpua ""x"" (cells/L)";Other '
        "(cells/L)\n7;13.01.2024;9;5;1\n7;27.01.2024;9;<2;1\n"
    )
    sites = write(tmp_path, "sites.csv", "code,reef id\nx,7\ny,8\n")
    overrides = ["forecast.threshold=50", "model.alpha={dist='gamma',shape=1,rate=2}"]
    draft = draft_study(
        write(tmp_path, "lab.csv", text), tmp_path / "new" / "study.toml", sites=sites, overrides=overrides
    )
    study = load_study(draft.path)
    assert results(study) == results(draft.study) == [("7", "2024-01-13", 0, 5), ("7", "2024-01-27", -1, 2)]
    assert (study.step_days, study.forecast.threshold, study.model) == (14, 50, draft.study.model)
    assert [question.split(":")[0] for question in draft.questions] == ["samples.value", "sites.id"]
    assert "Other (cells/L)" in draft.questions[0]
    assert 'file = "../lab.csv"' in draft.path.read_text("utf-8")


def test_a_draft_never_mixes_taxa_or_guesses_the_threshold(tmp_path):
    text = (
        "site,date,taxon,count\nA,2024-01-01,Karenia,5\nA,2024-01-08,Karenia,6\nA,2024-01-01,Dinophysis,7\n"
    )
    draft = draft_study(write(tmp_path, "lab.csv", text), tmp_path / "study.toml")
    study = load_study(draft.path)
    assert (list(study.samples["value"]), study.forecast.threshold) == ([5, 6], None)
    assert [question.split(":")[0] for question in draft.questions] == ["samples.where", "forecast.threshold"]


def test_a_draft_leaves_ambiguous_dates_to_the_user(tmp_path):
    draft = draft_study(write(tmp_path, "lab.csv", HEADER + "A,03/04/2024,1\n"), tmp_path / "study.toml")
    assert draft.study is None
    assert "samples.date_order" in draft.questions[-1]
    assert len(load_study(draft.path, ["samples.date_order=dmy"]).samples) == 1


def test_a_draft_overwrites_nothing_and_leaves_nothing_on_failure(tmp_path):
    samples, path = write(tmp_path, "lab.csv", HEADER), write(tmp_path, "study.toml", "mine")
    with pytest.raises(InputError, match="already exists"):
        draft_study(samples, path)
    with pytest.raises(InputError, match="there is no file"):
        draft_study(tmp_path / "absent.csv", tmp_path / "other.toml")
    assert path.read_text() == "mine"
    assert set(tmp_path.iterdir()) == {samples, path}


def drafted(folder, *overrides, **files):
    """The keys that the draft sets, those that it asks about, and its study."""
    paths = [write(folder, f"{name}.csv", text) for name, text in files.items()]
    draft = draft_study(paths, folder / "study.toml", overrides=["forecast.threshold=50", *overrides])
    text = draft.path.read_text("utf-8")
    assert text.count("# CHECK:") == len(draft.questions)
    keys = {
        f"{name}.{key}": value for name, table in tomllib.loads(text).items() for key, value in table.items()
    }
    return keys, {question.split(":")[0] for question in draft.questions}, draft.study


@pytest.mark.parametrize(("later", "sites"), [("2024", ("east", "west")), ("2025", ("P", "Q"))])
def test_files_that_cover_the_same_time_are_sites(tmp_path, later, sites):
    text = "date,P,Q\n2024-01-01,5,6\n2024-01-15,7,8\n"
    keys, asked, study = drafted(tmp_path, east=text, west=text.replace("2024", later))
    assert study.sites.names == sites
    assert "samples.site" in asked
    assert "time.step_days" not in keys


@pytest.mark.parametrize("heading", ["Collection Site", "Bucht"])
def test_nothing_is_pinned_that_follows_from_a_guess(tmp_path, heading):
    rows = "".join(f"2024-01-0{day},{'PQ'[day % 2]},{day},<2\n" for day in range(1, 5))
    keys, asked, study = drafted(tmp_path, lab=f"Datum,{heading},PSP (ug/kg),ASP (mg/kg)\n{rows}")
    assert study.sites.names == ("P", "Q")
    assert asked == {"samples.site", "samples.date", "samples.value", "forecast.unit"}
    assert not {"time.step_days", "forecast.unit"} & keys.keys()


def test_a_draft_asks_about_what_the_readers_guessed(tmp_path):
    text = "site;date;count;depth;LOD\nBaie é;2024-01-01;1.200;0,5;20\n".encode("cp1252")
    assert drafted(tmp_path, lab=text)[1] == {f"samples.{key}" for key in ("decimal", "detection_limit")}


def test_a_draft_notices_that_where_drops_whole_samples(tmp_path):
    text = "site,date,taxon,count\nA,2024-01-01,Karenia,5\nA,2024-01-08,Noctiluca,6\n"
    keys, asked, _ = drafted(tmp_path, "samples.where.taxon=Karenia", lab=text)
    assert asked == {"samples.taxon"}
    assert "time.step_days" not in keys


WIDE_COUNTS = (
    "site,date,Dinophysis acuta,Dinophysis acuminata,Alexandrium,Karenia,Salinity\nA,2024-01-01,5,6,7,8,30\n"
)
WIDE_FLESH = "site,date,species,DSP,PSP,ASP\nA,2024-01-01,mussel,40,90,3\n"


def as_long(text, fixed, names):
    table = pd.read_csv(io.StringIO(text))
    return table.melt(list(table.columns[:fixed]), var_name=names, value_name="result").to_csv(index=False)


@pytest.mark.slow
@pytest.mark.parametrize("is_long", [False, True])
def test_files_with_several_toxins_give_a_programme(tmp_path, is_long):
    counts = as_long(WIDE_COUNTS, 2, "taxon") if is_long else WIDE_COUNTS
    flesh = as_long(WIDE_FLESH, 3, "toxin") if is_long else WIDE_FLESH
    files = write(tmp_path, "counts.csv", counts), write(tmp_path, "flesh.csv", flesh)
    draft = draft_study(
        files[0], tmp_path / "study.toml", toxin=files[1], overrides=["hazards.dsp.toxin.threshold=160"]
    )
    asked = [question.split(":")[0] for question in draft.questions]
    assert "hazards.psp.toxin.threshold" in asked and "hazards.dsp.toxin.threshold" not in asked
    assert any('No hazard reads "Salinity"' in question for question in draft.questions)

    hazards = load_study(draft.path, ["toxin.threshold=100"]).hazards
    read = {
        name: (study.samples["value"].tolist(), study.toxin and study.toxin.results["value"].tolist())
        for name, study in hazards.items()
    }
    assert read == {"dsp": ([11], [40]), "psp": ([7], [90]), "asp": ([], [3]), "nsp": ([8], None)}
    assert draft.path.read_text("utf-8").count('flesh.csv"') == 1


def test_counts_alone_give_a_programme_only_when_it_is_asked_for(tmp_path):
    counts = write(tmp_path, "counts.csv", "site,date,Ōne (cells/L),Two (cells/L)\nA,2024-01-01,5,6\n")
    assert "hazards" not in tomllib.loads(draft_study(counts, tmp_path / "one.toml").path.read_text("utf-8"))
    draft = draft_study(counts, tmp_path / "all.toml", programme=True)
    assert list(load_study(draft.path).hazards) == list(draft.study.hazards) == ["ōne-cells-l", "two-cells-l"]
