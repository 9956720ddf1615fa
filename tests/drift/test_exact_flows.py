"""Matrices from flows whose answers are known, on each kind of grid."""

import numpy as np
import pytest
from scipy import integrate, stats

import habsmc
from tests.ocean_models import GRID_CRS, KINDS, no_land, write_boxes, write_model, write_points

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]

DAY, PARTICLES = 86_400, 2000
# Particles start evenly spread, so without diffusion a share is far more exact than a random sample's.
EVEN = 0.01


@pytest.fixture(params=KINDS)
def shares(request, tmp_path):
    def run(flow, sites, land=no_land, **options):
        model = write_model(tmp_path / "model.nc", request.param, flow, land)
        options = {"diffusivity": 0, "particles": PARTICLES, "cell_km": 8, "crs": GRID_CRS} | options
        table = habsmc.transport(model, sites, **options).table
        return table.pivot(index="source", columns="destination", values="share").fillna(0)

    return run


def test_uniform_flow(shares, tmp_path):
    sites = write_boxes(tmp_path / "sites.geojson", A=(-8, -4, -4, 0), B=(0, 0, 4, 4), C=(4, 0, 8, 4))
    found = shares(lambda points, time: (9000 + 5000j) / DAY, sites)
    assert found.loc["A", ["B", "C"]].tolist() == pytest.approx([9 / 16, 3 / 16], abs=EVEN)


def test_a_flow_that_changes_is_interpolated_in_time(shares, tmp_path):
    sites = write_boxes(tmp_path / "sites.geojson", A=(-8, 0, -4, 4), B=(0, 0, 4, 4))
    found = shares(lambda points, time: 2 * 7000 * time / DAY**2, sites)
    assert found.loc["A", "B"] == pytest.approx(3 / 4, abs=EVEN)


def test_solid_rotation(shares, tmp_path):
    sites = write_boxes(tmp_path / "sites.geojson", A=(8, -2, 12, 2), B=(-2, 8, 2, 11), C=(-2, 11, 2, 14))
    found = shares(lambda points, time: 1j * points * 1.25 * 2 * np.pi / DAY, sites)
    assert found.loc["A", ["B", "C"]].tolist() == pytest.approx([3 / 4, 1 / 4], abs=EVEN)


def test_pure_diffusion(shares, tmp_path):
    sites = write_boxes(tmp_path / "sites.geojson", A=(-2, -2, 2, 2), B=(2, -2, 6, 2))
    found, law = (
        shares(lambda points, time: 0, sites, diffusivity=30),
        stats.norm(0, np.sqrt(2 * 30 * DAY) / 1000),
    )
    same, beside = (
        integrate.quad(lambda x, low=low: (law.cdf(low + 4 - x) - law.cdf(low - x)) / 4, -2, 2)[0]
        for low in (-2, 2)
    )
    exact = np.array([same * same, same * beside])
    assert np.all(np.abs(found.loc["A", ["A", "B"]] - exact) < 4 * np.sqrt(exact * (1 - exact) / PARTICLES))


def test_no_share_crosses_a_thin_peninsula(shares, tmp_path):
    def peninsula(points):
        return (np.abs(points.real) < 720) & (points.imag < 20_000)

    sites = write_points(tmp_path / "sites.csv", West=-2 - 10j, East=2 - 10j)
    found = shares(lambda points, time: 0.1, sites, peninsula, diffusivity=50, particles=500)
    assert found.loc["West", "West"] > 0.1 and found.loc["West"].sum() == pytest.approx(1, abs=0.01)
    # Not even by way of a cell that lies on both sides, which a second day would show.
    square = found.reindex(columns=found.index, fill_value=0)
    assert square.loc["West", "East"] == (square @ square).loc["West", "East"] == 0


def test_water_that_leaves_the_model_is_lost(shares, tmp_path):
    found = shares(
        lambda points, time: 40_000 / DAY,
        write_boxes(tmp_path / "sites.geojson", A=(0, 0, 4, 4), B=(-20, 0, -18, 2)),
    )
    assert "A" not in found.index and found.loc["B"].sum() == pytest.approx(1)
