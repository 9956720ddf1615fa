import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from habsmc.io.readers.in_memory import make_study
from habsmc.io.readers.small_tables import read_estimates, read_events, read_onsets
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv, write_csv
from habsmc.report.summary import describe
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.study.distributions import Prior, fixed
from tests.io.input_files import HEADER, SITES, dense, load, results, write

SAMPLES = HEADER + "A,2024-01-01,0\nA,2024-01-08,40\nB,2024-01-08,<10\nB,2024-01-15,>500\n"
STUDY = '[sites]\nfile = "sites.csv"\n[samples]\nfile = "samples.csv"\n'


@pytest.fixture
def path(tmp_path):
    write(tmp_path, "sites.csv", SITES)
    write(tmp_path, "samples.csv", SAMPLES)
    return write(tmp_path, "study.toml", STUDY)


def test_overrides_are_toml_or_plain_text(path):
    overrides = [
        "model.preset=base",
        "model.alpha={dist='gamma',shape=2,rate=3}",
        "model.alpha.rate=4",
        "model.tau=2",
    ]
    study = load_study(
        path, [*overrides, "model.season=false", "time.start=2023-12-25", "forecast.threshold=1e3"]
    )
    assert study.model.priors == {"alpha": Prior("gamma", 2, 4), "tau": fixed(2)}
    assert (study.model.preset, str(study.start), study.forecast.threshold) == ("base", "2023-12-25", 1000)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("samples.detection_limt=1", 'samples.detection_limt is not a key. Did you mean "detection_limit"'),
        ("samples.threshold=1", "Did you mean forecast.threshold"),
        ("sample.file=a", 'Did you mean "samples"'),
        ("model.alpah=1", 'Did you mean "alpha"'),
        ("threshold", "not of the form section.key=value"),
        (
            "samples.file=sample.csv",
            'study.toml, samples.file: there is no file .*Did you mean "samples.csv"',
        ),
        ("samples.value=conentration", 'no column "conentration". Did you mean "concentration"'),
        ("samples.detection_limit=0", "samples.detection_limit should be a plain number above 0"),
        ("samples.detection_limit=true", "samples.detection_limit is True"),
        ("time.step_days=0.5", "time.step_days is 0.5"),
        ("time.start=03/04/2024", "time.start .* written as 2024-01-31"),
        ("forecast.threshold=nan", "forecast.threshold is nan"),
        ("forecast.watch_risk=0.5", "should not be above close_risk"),
        ("transport.rows=destination", "no effect without transport.file"),
        ("model.tau=0", "model.tau is 0, but should be above 0"),
        ("model.alpha=true", "should be a number or a prior"),
        ("model.beta={dist='gamma',shape=1,rate=1}", "should be from 0 to 1"),
        ("model.size={dist='gamma',shape=1,scale=1}", "takes shape and rate"),
        ("model.size={dist='gama'}", 'Did you mean "gamma"'),
        ("model.size={dist='lognormal',mu=0,sigma=-1}", "sigma is -1"),
        ("model.duration=2.5", "whole number"),
        ("model.duration={dist='negative_binomial',r=6,p=1e-9}", "outside the limits"),
        ("model.onset_rate=1e9", "outside the limits"),
        ("model.outliers=2", "should be from 0 to 1"),
    ],
)
def test_a_bad_key_is_named_with_its_remedy(path, override, message):
    with pytest.raises(InputError, match=message):
        load_study(path, [override])


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("site = Station", "in quotes"),
        ("site = “Station”", "curly"),
        ("within_km = 1,5", "decimal point"),
        ('site = "C:\\data"', "with /"),
    ],
)
def test_slips_in_toml(path, line, remedy):
    with pytest.raises(InputError, match=f"line 5.*{remedy}"):
        load_study(write(path.parent, "study.toml", STUDY + line + "\n"))


def test_a_study_saved_by_another_editor(path):
    expected = results(load_study(path))
    path.write_bytes(STUDY.replace("\n", "\r").replace(" =", "\xa0=").encode("utf-16"))
    assert results(load_study(path)) == expected


def test_the_samples_need_not_exist_yet_for_a_simulation(path):
    assert len(load_study(path, require_samples=False).samples) == 4
    study = load_study(path, {"samples.file": "later.csv"}, require_samples=False)
    assert [describe(study).fields[key] for key in ("sites", "samples", "first_date")] == [3, 0, None]


def test_the_description_states_what_was_assumed(path):
    study = load_study(path)
    fields, text = describe(study).fields, describe(study).text
    expected = {
        "samples": 4,
        "non_detects": 2,
        "last_date": "2024-01-15",
        "concentration_sum": 540,
        "transport_links": 9,
    }
    assert {key: fields[key] for key in expected} == expected
    for words in (
        "3 steps of 7 days from 2024-01-01",
        "study's: 40",
        "scale is 1 km",
        "no forecast.threshold",
    ):
        assert words in text
    assert describe(study, "2024-01-14").fields["samples"] == 3


def test_the_description_names_approximations_and_unconnected_sites(tmp_path):
    assert "unconnected" in describe(load(tmp_path, samples=SAMPLES)).text
    for days, approximate in ((1, False), (7, False), (2, True), (30, True)):
        settings = {"transport.interval_days": days, "time.step_days": 7}
        study = load(tmp_path, settings, samples=SAMPLES, transport=",A,B\nA,.9,.1\nB,0,1")
        assert ("Approximation" in describe(study).text) == approximate


@pytest.mark.slow
def test_objects_in_memory_give_the_same_study_as_files(path):
    shares = np.array([[0.6, 0.3, 0.05], [0, 0.7, 0.25], [0.125, 0, 0.8]])
    samples = pd.read_csv(path.parent / "samples.csv", parse_dates=["date"]).set_index("date")
    labelled = pd.DataFrame(shares, list("ABC"), list("ABC")).iloc[::-1]
    for transport in (shares, shares.tolist(), sparse.csr_matrix(shares), labelled, pd.DataFrame(shares)):
        study = make_study(samples, ["A", "B", "C"], transport, settings={"forecast": {"threshold": 5}})
        assert np.array_equal(dense(study), shares)
        assert study.samples.equals(load_study(path).samples)
        assert study.forecast.threshold == 5
    series = make_study(samples, ["A", "B", "C"], {"2024-02-01": shares / 2, "2024-01-01": shares})
    assert np.array_equal(dense(series, 1), shares / 2)


def test_notes_on_what_was_left_out_are_also_warnings():
    with pytest.warns(HabsmcWarning, match="Left out 1 blank result.*the samples table, row 1"):
        make_study({"site": ["A", "A"], "date": ["2024-01-01"] * 2, "concentration": [1.125, np.nan]})


def test_small_tables(path):
    study = load_study(path)
    events = write(path.parent, "events.csv", "Site;Date;Duration;Size\nb;15.01.2024;2;1,5e9\n")
    assert read_events(events, study).tolist() == [[1, 2, 2, 1.5e9]]
    assert read_onsets(events, study.sites).to_dict("list") == {
        "site": [1],
        "date": [pd.Timestamp("2024-01-15")],
    }
    with pytest.raises(InputError, match="row 2.*whole number of steps"):
        read_events(write(path.parent, "events.csv", "site,date,duration,size\nA,2024-01-01,1.5,1\n"), study)
    estimates = read_estimates(write(path.parent, "seasons.csv", "season,estimate,se\n2023,-0.4,0\n"))
    assert estimates.to_numpy().tolist() == [["2023", -0.4, 0]]


def test_any_name_stays_text_in_a_spreadsheet_and_reads_back(tmp_path):
    names = ["=1+1", "'=1+1", "+A", "-A", "@A", "'t Zand", "Ōpua <b>Bay</b> $1_$", "007", "NA", 'a "b", c']
    write_csv(pd.DataFrame({"site": names, "weight": 1.0, "x": -1.0, "y": range(10)}), tmp_path / "sites.csv")
    write_csv(pd.DataFrame(np.eye(10), names, names).reset_index(names="source"), tmp_path / "matrix.csv")
    write_csv(
        pd.DataFrame({"site": names, "date": pd.Timestamp("2024-01-01"), "count": 1}), tmp_path / "counts.csv"
    )
    assert not any(
        name[0] in "=+-@" for name in pd.read_csv(tmp_path / "sites.csv", keep_default_na=False)["site"]
    )
    assert list(read_csv(tmp_path / "sites.csv")["site"]) == names
    keys = {"sites": {"file": "sites.csv", "onset_weights": "sites.csv"}, "samples.file": "counts.csv"}
    study = load(tmp_path, keys | {"transport.file": "matrix.csv"})
    assert [row[0] for row in results(study)] == names


def test_only_a_file_beyond_ascii_has_a_byte_order_mark(tmp_path):
    for name, start in (("Opua", b"site\n"), ("Ōpua", b"\xef\xbb\xbfsite\n")):
        write_csv(pd.DataFrame({"site": [name]}), tmp_path / "out.csv")
        assert (tmp_path / "out.csv").read_bytes().startswith(start)
        assert pd.read_csv(tmp_path / "out.csv").to_dict("list") == {"site": [name]}
