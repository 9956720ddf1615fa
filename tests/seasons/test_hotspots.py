import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from habsmc.engines.registry import network_fingerprint
from habsmc.mcmc.chains import run_chains
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.mcmc.sampler import Plan
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.seasons import hotspot_mixture as mixture
from habsmc.seasons import site_rates
from habsmc.seasons.hotspot_mixture import HotspotMixture, make_region
from habsmc.seasons.hotspots import find_hotspots
from habsmc.seasons.onsets import Onsets, onsets_of_fit, onsets_of_table
from habsmc.seasons.site_rates import SiteRates
from habsmc.study.problem import make_problem
from habsmc.study.sites import Sites
from tests.builders import build_study
from tests.io.saved_runs import awkward_fit

pytestmark = pytest.mark.slow


def assert_mean(draws, exact, reference_error=0.0):
    """Within four Monte Carlo standard errors."""
    error = np.hypot(draws.std() / np.sqrt(r_hat_and_ess(draws)[1]), reference_error)
    assert draws.mean() == pytest.approx(exact, abs=4 * error)


def rate_evidence(counts):
    """The prior expectation of prod(weight ** counts), and the same times log(evenness), by quadrature."""
    log_a = np.linspace(-9, 9, 61)
    a, exposure = np.exp(log_a)[:, None, None], np.exp(np.linspace(-12, 25, 150))[:, None]
    share, node_weight = special.roots_sh_legendre(60)
    b = stats.gamma.ppf(share**3, a + 2, scale=a / (a + 1))  # nodes crowd towards 0, where large rates are
    # 1 / sum(rate)^N is the integral of exposure^N exp(-exposure sum(rate)) / Gamma(N) over log(exposure).
    by_site = [
        (special.poch(a, n) * (b / (b + exposure)) ** a * (exposure / (b + exposure)) ** n)
        @ (3 * share**2 * node_weight)
        for n in counts
    ]
    prior = stats.norm.pdf(log_a, 0, site_rates.LOG_EVENNESS_SD)
    by_evenness = prior * np.prod(by_site, axis=0).sum(axis=1) / special.gamma(sum(counts))
    return by_evenness.sum(), by_evenness @ log_a


def test_site_rates_match_quadrature():
    counts = np.array([7, 2, 1, 0, 0, 0])
    seasons = (onsets_of_table(np.repeat(np.arange(6), counts), 6),)
    draws = run_chains(SiteRates(seasons), 0, SERIAL, chains=2, draws=1500).draws
    total, log_evenness = rate_evidence(counts)
    assert_mean(np.log(draws["evenness"]), log_evenness / total)
    for site in range(4):
        assert_mean(draws["weight"][..., site], rate_evidence(counts + (np.arange(6) == site))[0] / total)


def mixture_prior_draws(positions, depth, sticks, count, rng):
    """The model written out forwards: weights [draw, site] and the parameters behind them."""
    shape, rate = mixture.CONCENTRATION_PRIOR
    stick = rng.beta(1, rng.gamma(shape, 1 / rate, (count, 1)), (count, sticks))
    stick[:, -1] = 1
    shares = stick * np.cumprod(np.column_stack([np.ones(count), 1 - stick[:, :-1]]), axis=1)
    effect = rng.normal(0, mixture.EFFECT_SD, count)
    base = special.softmax(effect[:, None] * depth, axis=1)
    sources = np.argmax(np.log(base)[:, None] + rng.gumbel(size=(count, sticks, len(depth))), axis=2)
    tight, wide = stats.norm.pdf(
        np.log(mixture.WIDTHS), np.log(mixture.WIDTH_MEDIANS)[:, None], mixture.LOG_WIDTH_SD
    )
    pairs = np.triu(np.outer(tight, wide))
    widths = np.unravel_index(rng.choice(pairs.size, count, p=pairs.ravel() / pairs.sum()), pairs.shape)
    scatter = special.softmax(
        -0.5 * ((positions - positions[:, None]) / mixture.WIDTHS[:, None, None]) ** 2, 2
    )
    parts = [np.einsum("dh,dhs->ds", shares, scatter[width[:, None], sources]) for width in widths]
    kinds = rng.dirichlet(mixture.KIND_PRIOR, count)
    return {
        "weight": np.einsum("dk,kds->ds", kinds, np.array([*parts, base])),
        "effect_0": effect,
        "one_off_share": kinds[:, 2],
        "tight_km": mixture.WIDTHS[widths[0]],
        "wide_km": mixture.WIDTHS[widths[1]],
        "last_share": shares[:, -1] * (1 - kinds[:, 2]),
    }


def test_the_mixture_matches_importance_sampling_with_known_and_uncertain_onsets():
    rng, positions = np.random.default_rng(0), np.array([0.0, 1, 2, 5, 6, 12])
    depth = stats.zscore([3.0, 1, 2, 5, 4, 9])
    known, assumed = [0, 0, 0, 1, 4, 4], np.array([1, 1, 2, 6, 1, 4]) / 15
    # A fit's samples put one onset at site 3 or 5, and say nothing of a Poisson number of others.
    likelihood = np.array([0, 0, 0, 1, 0, 2])
    accounts = rng.choice(6, (4000, 8), p=assumed)
    accounts[np.arange(8) > rng.poisson(1.0, (4000, 1))] = -1
    accounts[:, 0] = rng.choice(6, 4000, p=assumed * likelihood / (assumed @ likelihood))
    region = make_region(np.column_stack([1000 * positions, np.zeros(6)]), depth[:, None])
    sampler = HotspotMixture(region, (onsets_of_table(known, 6), Onsets(accounts, assumed)), sticks=4)
    draws = run_chains(sampler, 0, SERIAL, chains=1, draws=2000).draws

    prior = mixture_prior_draws(positions, depth, 4, 200_000, rng)
    importance = prior["weight"][:, known].prod(axis=1) * (prior["weight"] @ likelihood)
    importance /= importance.sum()
    for name, reference in prior.items():
        for found, values in zip(np.atleast_3d(draws[name])[0].T, np.atleast_2d(reference.T), strict=True):
            exact = importance @ values
            assert_mean(found.reshape(2, -1), exact, np.linalg.norm(importance * (values - exact)))


def lattice(side=14, **covariates):
    """Sites 1.5 km apart."""
    xy = 1500.0 * np.indices((side, side)).reshape(2, -1).T
    count = len(xy)
    names = tuple(map(str, range(count)))
    return Sites(names, np.ones(count), np.full(count, 1 / count), xy, covariates=covariates)


def find(sites, onsets, executor=SERIAL, **options):
    seasons = onsets if isinstance(onsets, list) else [onsets_of_table(onsets, len(sites))]
    return find_hotspots(sites, seasons, seed=0, executor=executor, **options)


@pytest.fixture
def brief(monkeypatch):
    for module, sampler in ((mixture, HotspotMixture), (site_rates, SiteRates)):
        monkeypatch.setattr(sampler, "plan", Plan(1, 2, 2))
        monkeypatch.setattr(module, "DRAWS", 30)


short_chains = pytest.mark.filterwarnings("ignore:The hotspot chains have not converged")


@short_chains
def test_planted_hotspots_are_found(brief):
    sites, rng = lattice(), np.random.default_rng(1)
    distance = np.linalg.norm(sites.xy[[30, 110, 171], None] - sites.xy, axis=2) / 1000
    truth = special.softmax(-0.5 * (distance / 1.2) ** 2, axis=1).mean(axis=0)
    found = find(sites, rng.choice(len(sites), 60, p=truth))
    assert found.weight[distance.min(axis=0) <= 3.5].sum() > 0.85
    assert found.weight.min() > 0
    assert found.table["weight"].sum() == pytest.approx(1)
    assert "most likely 3" in found.text
    assert json.loads(json.dumps(found.summary()))["hotspots"]["mean"] == pytest.approx(3, abs=0.8)


@short_chains
def test_a_planted_effect_is_recovered_in_the_covariates_own_unit(brief):
    rng = np.random.default_rng(2)
    sites = lattice(depth=rng.normal(30, 10, 196), flat=np.ones(196))
    onsets = rng.choice(196, 150, p=special.softmax(-0.1 * sites.covariates["depth"]))
    with pytest.warns(HabsmcWarning, match="'flat' .* left out"):
        effect = find(sites, onsets).effects["depth"]
    assert effect["sd"] < 0.02
    assert effect["mean"] == pytest.approx(-0.1, abs=3 * effect["sd"])


@short_chains
@pytest.mark.parametrize("method", ["mixture", "rates"])
def test_uniform_onsets_leave_the_weights_near_uniform(brief, method):
    weight = find(lattice(), np.random.default_rng(3).integers(196, size=60), method=method).weight
    assert np.abs(weight - 1 / 196).sum() / 2 < 0.1


@short_chains
def test_onsets_that_a_fit_drew_from_its_prior_are_no_evidence(brief):
    assumed = np.where(np.arange(196) < 98, 9.0, 1.0) / 980
    accounts = np.random.default_rng(4).choice(196, (2000, 3), p=assumed)
    weight = find(lattice(), [Onsets(accounts, assumed)]).weight
    assert weight[:98].sum() == pytest.approx(0.5, abs=0.05)  # counting them gives over 0.6


@short_chains
def test_sites_without_positions_get_rates_whatever_the_threads(brief):
    sites = replace(lattice(3), xy=None)
    found = find(sites, np.array([4, 4, 4, 1]))
    assert (found.method, found.weight.argmax()) == ("rates", 4)
    assert np.array_equal(found.weight, find(sites, np.array([1, 4, 4, 4]), Threads(2)).weight)


@short_chains
def test_one_site_and_one_onset_are_handled(brief):
    assert find(lattice(1), np.array([0, 0])).weight.tolist() == [1.0]
    assert 1 / 9 < find(lattice(3), np.array([0])).weight[0] < 0.5


def test_no_onsets_give_even_weights_and_a_warning():
    with pytest.warns(HabsmcWarning, match="no onsets"):
        assert find(lattice(2), np.array([])).weight.tolist() == [0.25] * 4


@pytest.mark.parametrize(
    ("sites", "options", "message"),
    [
        (replace(lattice(2), xy=None), {"method": "mixture"}, "different positions"),
        (lattice(2), {"method": "dp"}, "Choose from"),
        (lattice(2, depth=np.arange(4.0)), {"covariates": ["deep"]}, "It has: depth"),
        (lattice(2, depth=np.array([1, 2, 3, np.nan])), {"covariates": ["depth"]}, "has blanks"),
        (lattice(2, depth=np.arange(4.0)), {"covariates": ["depth"], "method": "rates"}, "no covariates"),
    ],
)
def test_impossible_requests_are_explained(sites, options, message):
    with pytest.raises(InputError, match=message):
        find(sites, np.array([0]), **options)


def test_a_fit_gives_its_onsets_only_under_the_weights_that_it_assumed():
    problem = make_problem(build_study(np.eye(3), weights=[1, 1, 2]), "2024-01-05")
    events = np.array([[[[2, 0, 1, 1], [np.nan] * 4], [[2, 0, 1, 1], [0, 3, 1, 1]]]])
    fit = replace(awkward_fit(), events=events, network_digest=network_fingerprint(problem, problem.steps))
    with pytest.warns(HabsmcWarning, match="not converged"):
        onsets = onsets_of_fit(fit, problem)
    assert (onsets.mean_counts.tolist(), onsets.assumed.tolist()) == ([0.5, 0, 1], [0.25, 0.25, 0.5])
    with pytest.raises(InputError, match="changed since the fit"):
        onsets_of_fit(fit, make_problem(build_study(np.eye(3)), "2024-01-05"))
    with pytest.raises(InputError, match="--onsets"):
        onsets_of_fit(replace(fit, events=None), problem)


def test_no_array_of_sites_by_sites_is_made():
    xy = lattice(40).xy
    make_region(xy[:2], np.empty((2, 0)))  # so that imports are not counted
    tracemalloc.start()
    make_region(xy, np.empty((len(xy), 0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * len(xy) ** 2 / 2
