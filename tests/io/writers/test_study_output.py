from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import sparse

from habsmc.engines.simulating import simulate
from habsmc.io.readers.small_tables import read_events
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import unescape
from habsmc.io.writers.study_output import read_full_grid, write_simulation
from habsmc.runtime.errors import InputError
from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.simulation.fjords import fjord_study
from habsmc.study.choices import ForecastChoices
from habsmc.study.geography import default_transport
from habsmc.study.transport import Transport
from tests.builders import START, build_study


def awkward_study():
    rows = [(step, site, 0.5, -1) for step in range(6) for site in range(3)]
    study = build_study(np.eye(3), rows, volume=[1.234, 2, 3], weights=[1, 2, 5], delta=0.3, onset_rate=1)
    matrices = tuple(sparse.csr_array(0.7 * np.eye(3) + 0.2 * np.eye(3, k=k)) for k in (1, -1))
    dates = pd.to_datetime([START, START + np.timedelta64(1, "D")])
    return replace(
        study,
        sites=replace(study.sites, names=("=1+1", "Ōpua, <b>Bay</b>", "007"), zones=("NA", "NA", "East")),
        transport=Transport(matrices, START + np.array([0, 3], "timedelta64[D]"), 0.5),
        samples=study.samples.assign(error=0.25),
        covariates=pd.DataFrame({"date": dates, "site": [-1, 2], "temperature": [11.5, 12.0]}),
        forecast=ForecastChoices(2.0, close_risk=0.3, unit="µg/L"),
    )


def kernel_study():
    study = build_study(np.eye(4), delta=0.3)
    return replace(study, transport=default_transport(study.sites, 2.0), step_days=7)


def grid_study():
    study = build_study(np.eye(3), delta=0.3)
    xy = np.array([[1683e3, 5438e3], [np.nan, np.nan], [1684e3, 5438e3]])
    shapes = (shapely.box(*(xy[0] - 50), *(xy[0] + 50)), None, None)
    covariates = {"year": np.array([1999, 2004, np.nan])}
    return replace(
        study, sites=replace(study.sites, xy=xy, shapes=shapes, covariates=covariates, crs="EPSG:2193")
    )


SIMULATIONS = {
    "grid": lambda: simulate(grid_study(), steps=5, events=np.zeros((0, 4))),
    "fjords": lambda: simulate(fjord_study(40), steps=60, parameters={"onset_rate": 0.1}),
    "classic": simulate_classic,
    "awkward": lambda: simulate(awkward_study()),
    "kernel": lambda: simulate(kernel_study(), steps=5, events=np.zeros((0, 4))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATIONS)
def test_a_simulation_reads_back_as_it_was(name, tmp_path):
    simulation = SIMULATIONS[name]()
    study, read = simulation.study, load_study(write_simulation(simulation, tmp_path / "new"))

    for field in ("model", "forecast", "start", "step_days"):
        assert getattr(read, field) == getattr(study, field)
    for field in ("names", "zones", "shapes", "crs"):
        assert getattr(read.sites, field) == getattr(study.sites, field)
    for field in ("volume", "xy", "lonlat", "covariates"):
        np.testing.assert_equal(getattr(read.sites, field), getattr(study.sites, field))
    assert read.sites.onset_weight == pytest.approx(study.sites.onset_weight, rel=1e-14)
    for field in ("origin", "dates", "interval_days"):
        np.testing.assert_equal(getattr(read.transport, field), getattr(study.transport, field))
    for matrix, original in zip(read.transport.matrices, study.transport.matrices, strict=True):
        assert np.array_equal(matrix.toarray(), original.toarray())
    pd.testing.assert_frame_equal(read.samples, study.samples, check_dtype=False, check_exact=True)
    if study.covariates is not None:
        pd.testing.assert_frame_equal(read.covariates, study.covariates, check_dtype=False)

    folder = read.path.parent
    assert np.array_equal(read_events(folder / "study-true-events.csv", read), simulation.events)
    concentration, parameters = (
        pd.read_csv(folder / f"study-true-{part}.csv", index_col=0, float_precision="round_trip")
        for part in ("concentration", "parameters")
    )
    assert tuple(map(unescape, concentration.columns)) == study.sites.names
    assert np.array_equal(concentration, simulation.concentration)
    assert parameters["value"].to_dict() == simulation.parameters
    if simulation.full_grid is None:
        assert read_full_grid(read) is None
    else:  # pandas' default parser can miss the last digits
        np.testing.assert_allclose(read_full_grid(read), simulation.full_grid, rtol=1e-12)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def test_an_earlier_simulation_is_replaced_whole(tmp_path):
    later = SIMULATIONS["kernel"]()
    write_simulation(simulate_classic(), tmp_path / "used")
    write_simulation(later, tmp_path / "used")
    write_simulation(later, tmp_path / "fresh")
    assert contents(tmp_path / "used") == contents(tmp_path / "fresh")


@pytest.mark.parametrize("simulated_before", [False, True])
def test_a_users_file_is_never_overwritten(simulated_before, tmp_path):
    if simulated_before:
        write_simulation(simulate_classic(seed=1), tmp_path)
    (tmp_path / "study-samples.csv").write_text("site,date,concentration\nS01,2024-01-01,5\n")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="study-samples.csv is not from a simulation"):
        write_simulation(simulate_classic(seed=2), tmp_path)
    assert contents(tmp_path) == before
