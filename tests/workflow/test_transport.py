"""From currents to a study, week by week, and on to the spread of a supposed bloom."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import habsmc
from habsmc import InputError
from tests.ocean_models import GRID_CRS, START, write_boxes, write_model, write_points

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

QUICK = {"particles": 64, "cell_km": 6}


def eastward(points, time):
    return 0.05 + 0.02j * np.sin(time / 50_000)


@pytest.fixture
def sites(tmp_path):
    columns = {"zone": ["Up", "Mid", "Down"], "harvested": ["no", "yes", "yes"], "owner": ["=A", "B", ""]}
    return write_points(tmp_path / "sites.csv", columns, Up=-12, Mid=0, Down=12)


def daily_files(folder, days):
    return [write_model(folder / f"day-{day}.nc", "regular", eastward, hours=[24 * day]) for day in days]


def test_new_files_add_their_own_days_to_the_same_cells(tmp_path, sites):
    files, out = daily_files(tmp_path, range(5)), tmp_path / "transport"
    first = habsmc.transport(files[:3], sites, out, **QUICK)
    layer = (out / "sites.geojson").read_bytes()
    later = habsmc.transport(files[3:], sites, out, threads=1)
    assert (first.added, later.added) == (("2024-03-01", "2024-03-02"), ("2024-03-03", "2024-03-04"))
    assert (out / "sites.geojson").read_bytes() == layer
    assert later.table.equals(habsmc.transport(files[::-1], sites, threads=3, **QUICK).table)
    assert habsmc.transport(files, sites, out).added == ()
    with pytest.raises(InputError, match="made with particles 64"):
        habsmc.transport(files, sites, out, particles=10)
    with pytest.raises(InputError, match="made for other sites"):
        habsmc.transport(files, write_points(tmp_path / "other.csv", Up=-3), out)


def test_a_later_forecast_of_the_currents_replaces_the_days_that_it_covers(tmp_path, sites):
    old = write_model(tmp_path / "b.nc", "regular", eastward, hours=range(0, 49, 12))
    new = write_model(tmp_path / "a.nc", "regular", lambda points, time: 0, hours=range(24, 73, 12))
    habsmc.transport(old, sites, tmp_path / "out", diffusivity=0, **QUICK)
    table = habsmc.transport(new, sites, tmp_path / "out").table
    assert table.groupby("date")["share"].min().round(6).eq(1).tolist() == [False, True, True]


def test_a_cell_that_the_current_empties_is_not_taken_for_a_missing_row(tmp_path, sites):
    out, model = tmp_path / "out", write_model(tmp_path / "a.nc", "regular", lambda points, time: 0.3)
    table = habsmc.transport(model, sites, out, **QUICK).table
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        study = habsmc.make_study(sites=out / "sites.geojson", transport=out / "transport.csv.gz")
    assert table["source"].nunique() < len(study.sites)
    assert not [each for each in warned if "no share" in str(each.message)]


def test_the_layer_has_the_sites_with_their_columns_and_then_open_water(tmp_path, sites):
    habsmc.transport(write_model(tmp_path / "model.nc", "roms", eastward), sites, tmp_path / "out", **QUICK)
    features = json.loads((tmp_path / "out/sites.geojson").read_text())["features"]
    table = pd.DataFrame([feature["properties"] for feature in features])
    assert list(table) == ["site", "lon", "lat", "volume", "harvested", "zone", "owner"]
    assert table.loc[:3, ["site", "harvested"]].to_numpy().tolist() == [
        ["Up", False],
        ["Mid", True],
        ["Down", True],
        ["water-001", False],
    ]
    assert table["volume"].sum() == pytest.approx(51_000**2 * 10, rel=0.005)


def test_averaging_over_depth_weighs_the_layers_and_fills_the_whole_depth(tmp_path):
    model = write_model(tmp_path / "model.nc", "roms", lambda points, time: 4000 / 86_400)
    sites = write_boxes(tmp_path / "sites.geojson", A=(0, 0, 4, 4))
    result = habsmc.transport(model, sites, depth="average", diffusivity=0, particles=1000, cell_km=10)
    assert result.table.query("source == destination == 'A'")["share"].item() == pytest.approx(0.75, abs=0.01)
    assert result.sites["volume"][0] == pytest.approx(4000**2 * 40, rel=0.001)


def test_short_currents_give_a_shorter_interval_that_a_study_reads(tmp_path, sites):
    model = write_model(tmp_path / "model.nc", "fvcom", eastward, hours=range(5, 12))
    with pytest.warns(habsmc.HabsmcWarning, match="only 6 hours"):
        habsmc.transport(model, sites, tmp_path, **QUICK)
    study = habsmc.make_study(sites=tmp_path / "sites.geojson", transport=tmp_path / "transport.csv.gz")
    assert study.transport.interval_days == 0.25


def test_each_fault_names_its_remedy(tmp_path, sites):
    schism = write_model(tmp_path / "schism.nc", "schism", eastward)
    regular = write_model(tmp_path / "regular.nc", "regular", lambda points, time: 0.5)
    with xr.open_dataset(regular, decode_times=False) as file:
        file.load()
    for name in "ab":
        file[name].attrs.pop("units")
    file.to_netcdf(tmp_path / "no-unit.nc")
    for name in "ab":
        file[name].attrs = {}
    file.to_netcdf(tmp_path / "no-names.nc")
    (tmp_path / "cut.nc").write_bytes(regular.read_bytes()[:5000])
    for currents, places, words in (
        (schism, sites, "--crs"),
        (tmp_path / "no-unit.nc", sites, "--unit cm/s"),
        (tmp_path / "no-names.nc", sites, "--velocity U V"),
        (tmp_path / "cut.nc", sites, "cannot be read as NetCDF"),
        (regular, write_points(tmp_path / "far.csv", A=90), "No site lies in the model's water"),
        (regular, write_points(tmp_path / "farther.csv", A=900), "no water near the sites"),
    ):
        with pytest.raises(InputError, match=words):
            habsmc.transport(currents, places)
    assert len(habsmc.transport(schism, sites, crs=GRID_CRS, **QUICK).table)
    assert len(
        habsmc.transport(tmp_path / "no-names.nc", sites, velocity=["a", "b"], unit="cm/s", **QUICK).table
    )
    with pytest.raises(InputError, match="init --currents"):
        habsmc.make_study(sites=sites, transport=regular)


def test_from_currents_to_the_spread_of_a_bloom(tmp_path, sites):
    model = write_model(tmp_path / "model.nc", "regular", lambda points, time: 0.05, hours=range(0, 97, 24))
    habsmc.transport(model, sites, tmp_path / "made", mean=True, particles=64, cell_km=12)
    dates = pd.date_range(end=START, periods=4, freq="7D")
    counts = pd.MultiIndex.from_product([dates, ["Up", "Mid", "Down"]], names=["date", "site"]).to_frame()
    counts.assign(count=["<100", "<100", 150] * 4).to_csv(tmp_path / "counts.csv", index=False)
    draft = habsmc.draft_study(
        tmp_path / "counts.csv",
        tmp_path / "study.toml",
        currents=tmp_path / "made",
        overrides={"forecast.threshold": 1000},
    )
    results = tmp_path / "results"
    with pytest.warns(habsmc.HabsmcWarning, match="mean matrix stands in"):
        assert sorted(habsmc.forecast(draft.path, out=results).closures["zone"]) == ["Down", "Mid"]
    before = {path: path.read_bytes() for path in results.rglob("*") if path.is_file()}

    spread = habsmc.spread(draft.path, "mid", 1e6, out=results)
    arrivals = spread.arrivals.set_index("site")
    assert (
        arrivals.index[0] == "Mid"
        and spread.table.query("site == 'Mid' and horizon == 0")["q05"].item() == 1e6
    )
    assert arrivals.loc["Down", "risk"] > 0.9 and arrivals.loc["Down", "usual_risk"] < 0.2
    assert arrivals.loc["Up", "risk"] == pytest.approx(arrivals.loc["Up", "usual_risk"], abs=0.02)
    assert 1 <= (arrivals.loc["Down", "likely_date"] - pd.Timestamp(START)).days <= 3
    assert all(path.read_bytes() == content for path, content in before.items())
    assert "If Mid had a bloom now" in (results / "spread.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="not a site"):
        habsmc.spread(draft.path, "Mud", 1e6)


def test_init_makes_the_transport_from_currents(tmp_path, sites):
    pd.DataFrame({"site": "Mid", "date": [START], "count": 50}).to_csv(tmp_path / "counts.csv", index=False)
    draft = habsmc.draft_study(
        tmp_path / "counts.csv",
        tmp_path / "study.toml",
        sites=sites,
        currents=daily_files(tmp_path, range(3)),
    )
    assert draft.study.sites.names[:4] == ("Up", "Mid", "Down", "water-001")
    assert draft.study.transport.interval_days == 1


@pytest.mark.parametrize("growth", [0.0, 0.5])
def test_in_the_base_model_a_supposed_bloom_follows_the_mass_equation(growth):
    matrix, fixed = np.array([[0.5, 0.4], [0.0, 0.9]]), {"alpha": growth, "beta": 0.8, "tau": 4, "delta": 1}
    settings = {
        "model": fixed | {"preset": "base", "onset_rate": 1e-9, "duration": 5},
        "forecast.threshold": 100,
    }
    samples = {"site": ["A", "A"], "date": ["2024-01-01", "2024-01-02"], "count": ["<10", "<10"]}
    study = habsmc.make_study(samples, {"site": ["A", "B"], "volume": [1, 2]}, matrix, settings=settings)
    step = 0.8 * matrix + np.diag([growth, 0])
    exact = [[1000, 0] @ np.linalg.matrix_power(step, ahead) / [1, 2] for ahead in range(4)]
    assert habsmc.spread(study, "A", 1000, 3).table["q50"].to_numpy() == pytest.approx(
        np.ravel(exact), rel=1e-5
    )


@pytest.mark.parametrize(
    ("name", "lon", "lat", "dates"),
    [
        ("fvcom-san-francisco.nc", -122.49, 37.885, 1),
        ("radar-mid-atlantic.nc", -73.8, 40.0, 1),
        ("roms-maine.nc", -69.8, 43.6, 1),
        ("roms-oregon.nc", -124.15, 44.6, 1),
        ("rtofs-washington.nc", -124.8, 48.0, 8),
        ("globcurrent", 18.2, -34.0, 3),
        ("schism", 172.95, -40.79, 4),
    ],
)
def test_published_currents_give_matrices(reference_data, tmp_path, name, lon, lat, dates):
    pd.DataFrame({"site": ["Bay"], "lon": lon, "lat": lat}).to_csv(tmp_path / "sites.csv", index=False)
    crs = "EPSG:2193" if name == "schism" else None
    table = habsmc.transport(
        reference_data / "files/currents" / name, tmp_path / "sites.csv", crs=crs, particles=32
    ).table
    sums = table.groupby(["date", "source"])["share"].sum()
    assert table["date"].nunique() == dates and 0.5 < sums.median() <= sums.max() < 1 + 1e-6
