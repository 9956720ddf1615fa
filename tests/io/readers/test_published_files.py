"""Real files, as their publishers left them."""

import h5py
import numpy as np
import pytest

from habsmc.io.readers.study_file import load_study
from habsmc.report.summary import describe
from habsmc.runtime.errors import InputError
from habsmc.study.problem import make_problem
from habsmc.workflow.drafting import draft_study
from tests.io.input_files import dense, load, noted


@pytest.fixture
def files(reference_data):
    return reference_data / "files"


@pytest.mark.filterwarnings("error")
def test_clean_studies_load_without_a_warning_about_their_form(reference_data):
    paths = [
        reference_data / "studies" / name
        for name in ("tiny", "small-1/study-fixed.toml", "sounds/season-1.toml")
    ]
    assert [make_problem(load_study(path)).steps for path in paths] == [8, 100, 178]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "keys", "expected"),
    [
        ("california/*.csv", {"value": "Alexandrium_spp"}, [4780, 3818, 2_982_673.4]),
        ("tampa/fwc*.csv", {"value": "pyro", "blank": "not_detected"}, [2675, 1520, 190_877_578]),
        (
            "lake-erie/*.csv",
            {"value": "particulate microcystin", "where": {"Sample Depth (category)": "Surface"}},
            [866, 289, 2023.67],
        ),
    ],
)
def test_samples(files, tmp_path, pattern, keys, expected):
    study = load(tmp_path, {"samples": {"file": str(files / pattern), **keys}})
    fields = describe(study).fields
    assert [fields[key] for key in ("samples", "non_detects", "concentration_sum")] == pytest.approx(
        expected, rel=1e-8
    )
    assert noted(study, "Kept 78 repeated rows") == pattern.startswith("tampa")
    assert draft_study(files / pattern, tmp_path / "draft.toml").study is not None


def test_philippines(files, tmp_path):
    keys = {"sites.file": str(files / "philippines/PH*"), "transport.file": str(files / "philippines/xyz*")}
    fields = describe(load(tmp_path, keys)).fields
    assert (fields["sites"], fields["transport_links"], round(fields["transport_max_row_sum"], 3)) == (
        3776,
        73_571,
        0.982,
    )


def test_reef_flow(files, tmp_path):
    keys = {"transport.file": str(files / "reef-flow/reefFlow.csv")}
    with pytest.raises(InputError, match=r"in 8 rows.*transport\.normalise"):
        load(tmp_path, keys)
    assert len(load(tmp_path, keys | {"transport.normalise": "excess"}).sites) == 321


def test_marlborough(files, tmp_path):
    keys = {"sites.file": str(files / "marlborough/*.geojson")}
    with pytest.raises(InputError, match=r"CLUSTER_ID.*sites\.id"):
        load(tmp_path, keys)
    assert len(load(tmp_path, keys | {"sites.id": "CLUSTER_ID"}).sites.shapes) == 408


@pytest.mark.parametrize(
    ("name", "first"), [("001_conn_age", "box_r0c0"), ("002_conn_age_subset", "box_r7c4")]
)
def test_oceantracker_shares_are_those_that_it_worked_out_itself(files, tmp_path, name, first):
    path = files / f"oceantracker/0.5.3.9/stats_polygon_age_{name}.nc"
    study = load(tmp_path, {"transport": {"file": str(path), "interval_days": 0.3}})
    with h5py.File(path) as file:
        rows = [study.sites.names.index(name.decode().strip()) for name in file["release_group_names"]]
        own = file["connectivity_matrix"][2]
    np.testing.assert_allclose(dense(study)[rows, study.sites.names.index(first)], own[:, 0], rtol=1e-6)
    np.testing.assert_allclose(dense(study)[rows].sum(axis=1), own.sum(axis=1), rtol=1e-6)
    assert study.transport.interval_days == 7.5 / 24


def test_older_oceantracker(files, tmp_path):
    keys = {"transport.file": str(files / "oceantracker/0.4.1/*age*")}
    assert list(dense(load(tmp_path, keys | {"transport.interval_days": 0.06}))[0] * 1050) == pytest.approx(
        [587, 309, 24, 0]
    )
    with pytest.raises(InputError, match="no live particles"):
        load(tmp_path, keys)
    with pytest.raises(InputError, match="statistics by age"):
        load(tmp_path, {"transport.file": str(files / "oceantracker/0.4.1/*time*")})
