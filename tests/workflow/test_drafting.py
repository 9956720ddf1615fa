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
