import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from habsmc.engines.posterior import Fit
from habsmc.report.figures.fans import fan_charts
from habsmc.report.figures.fit import fit_figure
from habsmc.report.figures.forest import forest_plot
from habsmc.report.figures.maps import advice_map, hotspot_map, risk_map
from habsmc.report.figures.skill import skill_figure
from habsmc.report.figures.transport import transport_heat_map
from habsmc.runtime.errors import InputError
from habsmc.study.distributions import Prior
from habsmc.study.sites import Sites
from habsmc.study.transport import Transport, make_flow
from tests.made_forecasts import AWKWARD_NAMES, decided, moving_bloom, squares_across_the_date_line

DRAWS = np.random.default_rng(0).gamma(50, 0.01, (4, 400))
FIGURES = {
    "risk": lambda forecast: risk_map(forecast, decided(forecast), 1),
    "advice": lambda forecast: advice_map(forecast, decided(forecast)),
    "hotspots": lambda forecast: hotspot_map(forecast.problem.sites, np.array([7.0, 1, 1, 1]), np.arange(4)),
    "fans": lambda forecast: fan_charts(forecast, decided(forecast)),
    "transport": lambda forecast: transport_heat_map(forecast.problem),
    "forest": lambda _: forest_plot(AWKWARD_NAMES, DRAWS[:, 0], np.full(4, 0.1), DRAWS[0], DRAWS[1], "alpha"),
}


def drawn_text(figure):
    """Each piece of text as it is really drawn. TeX would come out in pieces, or fail."""
    drawing = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    return "\n".join(
        node.text or "" for node in ElementTree.fromstring(drawing.getvalue()).iterfind(".//{*}text")
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_names_are_drawn_as_typed(name):
    assert AWKWARD_NAMES[0] in drawn_text(FIGURES[name](moving_bloom()))


@pytest.mark.parametrize("name", ["risk", "hotspots"])
def test_without_positions_a_map_becomes_bars(name):
    text = drawn_text(FIGURES[name](moving_bloom(xy=None)))
    assert all(site in text for site in AWKWARD_NAMES)


def test_the_map_follows_the_horizon_and_outlines_closed_zones():
    forecast = moving_bloom(**squares_across_the_date_line())
    now, later = (risk_map(forecast, decided(forecast), horizon).axes[0] for horizon in (0, 2))
    lightness = [axes.collections[0].get_facecolor().sum(axis=1) for axes in (now, later)]
    assert [values.argmin() for values in lightness] == [0, 1]
    assert len(now.patches) == 1
    with pytest.raises(InputError, match="from 0 to 2"):
        risk_map(forecast, decided(forecast), 3)


def test_a_large_heat_map_is_drawn_in_blocks_with_sources_as_rows():
    count, problem = 100_000, moving_bloom().problem  # a dense matrix would take 80 GB
    matrix = sparse.csr_array(([0.3], ([0], [count - 1])), (count, count))
    sites = Sites(("",) * count, np.ones(count), np.ones(count))
    large = replace(problem, sites=sites, flow=make_flow(Transport((matrix,)), problem.calendar))
    cells = transport_heat_map(large).axes[0].images[0].get_array()
    assert cells.shape == (400, 400) and cells.count() == 1 and cells[0, -1] == 0.3


@pytest.mark.parametrize("apart, converged", [(0.0, True), (1.0, False)])
def test_the_fit_figure_has_a_row_per_parameter_and_gives_the_verdict(apart, converged):
    problem, draws = moving_bloom().problem, {"alpha": DRAWS + apart * np.arange(4)[:, None], "tau": DRAWS}
    stats = {"log_likelihood": -DRAWS}
    fit = Fit(
        "pmmh",
        "",
        False,
        draws,
        tuple(draws),
        stats,
        None,
        (),
        problem.defaults,
        problem.samples,
        1,
        "",
        "",
        0,
    )
    figure = fit_figure(
        replace(fit, details={"priors": dict.fromkeys(draws, Prior("gamma", 2, 1).as_table())})
    )
    assert len(figure.axes) == 10 and ("NOT converged" not in figure.get_suptitle()) == converged
    grid, density = figure.axes[4].lines[0].get_data()
    np.testing.assert_allclose(density, grid * np.exp(-grid))


def test_the_skill_figure_shows_each_forecaster():
    scores = pd.DataFrame({"score": ["brier", "crps"], "horizon": 1, "habsmc": 0.1, "climatology": 0.3})
    bands = {"forecaster": ["habsmc", "climatology", "persistence"], "share_exceeded": [0.2, 0.4, 0.6]}
    reliability = pd.DataFrame(bands).assign(horizon=1, samples=10, mean_forecast=0.2)
    brier, _, diagram = skill_figure(scores.assign(persistence=0.2), reliability).axes
    assert [line.get_ydata()[0] for line in brier.lines] == [0.1, 0.3, 0.2]
    assert [line.get_ydata()[0] for line in diagram.lines[1:]] == [0.2, 0.4, 0.6]
