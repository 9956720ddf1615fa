"""Both engines' bootstrap filters, against exact answers and each other."""

import importlib
import json
import pickle
import sys
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp

from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.filters.collapse import collapse_warning
from habsmc.engines.events.filters.particle_store import (
    add_event,
    advance_mass,
    empty_lineages,
    empty_store,
    make_workspace,
    move_copies,
    pack,
)
from habsmc.engines.repeats import repeat_filter
from habsmc.engines.simulating import simulate
from habsmc.io.readers.study_file import load_study
from habsmc.model.dynamics import forward
from habsmc.model.events import ONSET, SITE
from habsmc.model.priors import draw_theta
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.runtime.vectors import LANES
from habsmc.simulation.fjords import fjord_study
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from habsmc.study.transport import Transport
from tests.builders import START, build_study
from tests.exact import exact, plain_forward, plain_log_likelihood

pytestmark = pytest.mark.slow

FIXED = {"alpha": 0.8, "beta": 0.7, "tau": 2.0, "delta": 0.1, "onset_rate": 0.7}


def library_engine():
    pytest.importorskip("particles")
    return importlib.import_module("habsmc.engines.events.filters.particles_library")


@pytest.fixture(params=["numba", "particles"])
def make_filter(request):
    return BootstrapFilter if request.param == "numba" else library_engine().ParticlesFilter


def theta_of(problem):
    return draw_theta(problem.model, np.random.default_rng(0), 1)[0]


@cache
def solved(name):
    """A problem and its exact answer."""
    if name == "gamma sizes":
        study = build_study([[0.9]], [(0, 0, 0.3, -1), (2, 0, 2.5), (2, 0, 1.5)], **FIXED)
    else:
        rows = [(0, 1, 0.3, -1), (1, 0, 1.2), (1, 1, 0.9), (2, 0, 1.5, 1), (2, 1, 0.8)]
        study = build_study(np.eye(2), rows, volume=[1, 2], weights=[4, 1], size=1.0, **FIXED)
        matrices = tuple(map(sparse.csr_array, ([[0.2, 0.8], [0, 0.9]], [[0.9, 0], [0.7, 0.1]])))
        samples = study.samples.assign(error=[0, 0.5, 0, 0, 0.3])
        study = replace(
            study, transport=Transport(matrices, START + np.array([0, 2], "timedelta64[D]")), samples=samples
        )
    problem = make_problem(study)
    return problem, exact(problem)


def estimates(run, problem, particles, repeats, executor=SERIAL):
    return [
        pair[0] for pair in repeat_filter(partial(run, theta_of(problem)), particles, repeats, 1, executor)
    ]


def mean_and_error(values):
    return np.mean(values, axis=0), np.std(values, axis=0) / np.sqrt(len(values))


@pytest.mark.parametrize("name", ["gamma sizes", "dated transport"])
def test_likelihood_is_exact_on_average(make_filter, name):
    problem, answer = solved(name)
    runs = estimates(make_filter(problem), problem, 2000, 100)
    mean, error = mean_and_error(np.exp([run.log_likelihood - answer.log_likelihood for run in runs]))
    assert abs(mean - 1) < 4 * error < 0.04


def test_few_particles_are_unbiased_and_their_events_follow_the_posterior():
    problem, answer = solved("dated transport")
    runs = estimates(BootstrapFilter(problem), problem, 40, 3000)
    weighted = np.zeros((len(runs), 3, 2))
    for grid, run in zip(weighted, runs, strict=True):
        cells = tuple(run.events[:, [ONSET, SITE]].astype(int).T)
        np.add.at(grid, cells, np.exp(run.log_likelihood - answer.log_likelihood))
    mean, error = mean_and_error(weighted)
    assert np.all(np.abs(mean - answer.onsets) < 4 * error)
    assert error.max() < 0.025


def test_one_particle_gives_the_likelihood_of_its_own_events(make_filter):
    problem = make_problem(simulate(fjord_study(60), steps=60, parameters={"onset_rate": 0.1}).study)
    theta = np.array([0.4, 0.9, 4.0, 10.0, 0.3])
    run = make_filter(problem)(theta, 1, np.random.default_rng(1))
    mass = plain_forward(problem.flow, 0.4, 0.9, run.events, problem.steps)
    expected = plain_log_likelihood(problem.observed, mass / problem.sites.volume, 4.0, 10.0)
    assert len(run.events) > 5
    assert run.log_likelihood == pytest.approx(expected, rel=1e-9)


def test_every_slot_holds_the_mass_of_its_own_events():
    """Through splits, extinctions and moves between tiles, on a network where most sites begin empty."""
    problem, rng = make_problem(fjord_study(150), "2024-10-12"), np.random.default_rng(0)
    store, lineages, work, used = empty_store(400, 150), empty_lineages(12 * 60), make_workspace(150), 1
    histories = {-1: []}
    for step in range(12):
        for index in range(60 * step, 60 * step + (2 if step < 4 else 60)):
            parent, slot = rng.choice(np.flatnonzero(store.copies > 1)), np.argmin(store.copies)
            move_copies(store, parent, slot, 1)
            lineages.events[index] = rng.integers(150), step, rng.integers(5), rng.random()
            histories[index] = [*histories[store.last_event[slot]], lineages.events[index]]
            add_event(store, slot, lineages, index)
            used = max(used, slot + 1)
        used = pack(store, used, work)
        advance_mass(store, used, lineages, problem.flow.inward, 0, 0.5, 0.9, step, work)
        if step < 11:
            store.copies[:used] = rng.multinomial(
                400, np.full(used, 1 / used) if step % 3 else rng.dirichlet([0.3] * used)
            )
    assert used > LANES and store.copies[:used].min() > 0 and store.copies.sum() == 400
    for slot in range(used):
        expected = forward(
            problem.flow, 0.5, 0.9, np.reshape(histories[store.last_event[slot]], (-1, 4)), 12
        )[-1]
        np.testing.assert_allclose(store.mass[slot // LANES, :, slot % LANES], expected, rtol=1e-12)


def test_the_engines_agree_on_a_network():
    matrix = 0.6 * np.eye(8) + 0.25 * np.eye(8, k=1) + 0.1 * np.eye(8, k=-2)
    study = build_study(matrix, threshold=2.0, **FIXED | {"alpha": 0.4, "tau": 1.0})
    problem = make_problem(simulate(study, steps=25).study)
    theta, rng = theta_of(problem), np.random.default_rng(0)
    engines = BootstrapFilter(problem), library_engine().ParticlesFilter(problem)
    logs = np.array([[run(theta, 2000, rng).log_likelihood for run in engines] for _ in range(30)])
    mean, error = mean_and_error(np.exp(logs - logs.mean()))
    assert (problem.observed.censor == 0).sum() > 3
    assert abs(mean[0] - mean[1]) < 4 * np.hypot(*error) < 0.25


def test_results_depend_on_the_seed_alone(make_filter):
    problem, _ = solved("gamma sizes")
    run, untouched = make_filter(problem), np.random.get_state()[1].copy()  # noqa: NPY002
    serial = estimates(run, problem, 500, 6)
    threaded = estimates(pickle.loads(pickle.dumps(run)), problem, 500, 6, Threads(3))
    assert len({one.log_likelihood for one in serial}) == 6
    for one, other in zip(serial, threaded, strict=True):
        assert one.log_likelihood == other.log_likelihood
        assert np.array_equal(one.events, other.events)
    assert np.array_equal(np.random.get_state()[1], untouched)  # noqa: NPY002


def test_runaway_growth_stays_finite(make_filter):
    settings = FIXED | {"alpha": 1e30, "duration": 50}
    problem = make_problem(build_study([[1.0]], [(20, 0, 5.0), (40, 0, 1.0, -1)], **settings))
    assert np.isfinite(estimates(make_filter(problem), problem, 100, 1)[0].log_likelihood)


def test_a_collapse_is_reported_with_its_date_and_site(make_filter):
    rows = [(step, site, 0.01, -1) for step in range(5) for site in range(2)] + [(4, 2, 60.0)]
    problem = make_problem(
        build_study(np.eye(3), rows, **FIXED | {"delta": 1e-3, "tau": 20, "onset_rate": 0.05})
    )
    (run,) = estimates(make_filter(problem), problem, 200, 1)
    words = collapse_warning(problem, theta_of(problem), run, 200)
    assert "2024-01-05" in words and "at S3." in words


def test_a_healthy_run_gets_no_warning():
    problem, _ = solved("gamma sizes")
    (run,) = estimates(BootstrapFilter(problem), problem, 1000, 1)
    assert run.ess[1] == 1000 and 100 < run.ess[2] < 1000
    assert collapse_warning(problem, theta_of(problem), run, 1000) is None


def test_likelihood_of_the_reference_study(reference_data, make_filter):
    problem = make_problem(load_study(reference_data / "studies/tiny/study-fixed.toml"))
    expected = json.loads((reference_data / "studies/tiny/expected.json").read_text())["log_likelihood"]
    logs = [run.log_likelihood for run in estimates(make_filter(problem), problem, 20_000, 60)]
    assert logsumexp(logs) - np.log(60) == pytest.approx(expected, abs=0.03)


@pytest.mark.filterwarnings("ignore:Conversion of an array:DeprecationWarning")
def test_the_librarys_own_pmmh_finds_the_exact_posterior():
    engine = library_engine()
    from particles.mcmc import PMMH

    rows = [(0, 0, 1.0), (1, 0, 4.0), (2, 0, 12.0)]
    problem = make_problem(build_study([[0.9]], rows, size=1.0, **FIXED | {"alpha": Prior("gamma", 2, 2)}))
    np.random.seed(0)  # noqa: NPY002
    model, prior = engine.model_class(problem), engine.library_prior(problem)
    sampler = PMMH(ssm_cls=model, prior=prior, data=range(problem.steps), Nx=100, niter=2500)
    sampler.run()
    mean, error = mean_and_error(sampler.chain.theta["alpha"][100:].reshape(20, -1).mean(axis=1))
    assert abs(mean - exact(problem).mean["alpha"]) < 4 * error < 0.3


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "particles", None)
    monkeypatch.delitem(sys.modules, "habsmc.engines.events.filters.particles_library", raising=False)
    with pytest.raises(InputError, match=r"pip install 'habsmc\[particles\]'"):
        importlib.import_module("habsmc.engines.events.filters.particles_library")
