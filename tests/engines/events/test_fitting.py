import numpy as np
import pytest

from habsmc.engines.convergence import verdict
from habsmc.engines.events import fitting
from habsmc.engines.events.samplers import pmmh
from habsmc.engines.fitting import fit_problem
from habsmc.io.saved.checkpoint_file import FileCheckpoint
from habsmc.mcmc.sampler import Plan
from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.pilots import sifted_pilot

pytestmark = pytest.mark.slow

ROWS = [(0, 0, 0.1, -1), (1, 0, 1.2), (2, 0, 2.5), (2, 1, 0.4), (3, 1, 0.5)]
SHORT = {"seed": 0, "executor": SERIAL, "chains": 2, "draws": 100}


def small(rows=ROWS, **priors):
    return make_problem(build_study([[0.6, 0.3], [0.1, 0.7]], rows, delta=0.05, onset_rate=0.3, **priors))


@pytest.fixture
def quick_pilot(monkeypatch):
    monkeypatch.setattr(fitting, "run_pilot", lambda problem, seed, executor: sifted_pilot(problem))


class Interrupting(FileCheckpoint):
    """Stops the run once it has saved `left` times."""

    def __init__(self, folder, left):
        super().__init__(folder)
        self.left = left

    def save(self, key, arrays):
        if self.left == 0:
            raise KeyboardInterrupt
        self.left -= 1
        super().save(key, arrays)


@pytest.mark.parametrize("method", ["auto", "rjmcmc"])
def test_an_interrupted_fit_resumes_to_the_unbroken_result(tmp_path, method, quick_pilot):
    options = SHORT | {"draws": 400}
    unbroken = fit_problem(small(), method, **options | {"executor": Threads(2)})
    for left in (1, 4):
        with pytest.raises(KeyboardInterrupt):
            fit_problem(small(), method, checkpoint=Interrupting(tmp_path, left), **options)
    resumed = fit_problem(small(), method, checkpoint=Interrupting(tmp_path, 2), **options)
    assert resumed.method == {"auto": "pmmh"}.get(method, method)
    assert (resumed.digest, resumed.reason, resumed.details) == (
        unbroken.digest,
        unbroken.reason,
        unbroken.details,
    )
    assert np.array_equal(resumed.events, unbroken.events, equal_nan=True)


def test_saved_work_is_not_used_for_other_samples_priors_or_seeds(tmp_path):
    options = SHORT | {"event_count": 1, "checkpoint": FileCheckpoint(tmp_path)}
    problems = small(), small([*ROWS[:-1], (3, 1, 5.0)]), small(alpha=Prior("gamma", 3, 1))
    fits = [fit_problem(problem, "mh", **options) for problem in problems]
    fits.append(fit_problem(small(), "mh", **options | {"seed": 1}))
    assert len({fit.draws["alpha"].tobytes() for fit in fits}) == 4


def test_with_no_free_parameter_the_events_are_still_fitted():
    fit = fit_problem(small(alpha=0.8, beta=0.7, tau=2), seed=0, executor=SERIAL)
    assert fit.free == () and np.all(fit.draws["alpha"] == 0.8)
    assert fit.events.shape[:2] == fit.draws["alpha"].shape
    assert verdict(fit).converged


def test_auto_skips_the_pilot_where_estimates_cost_too_much(monkeypatch):
    monkeypatch.setattr(fitting, "particle_cost", lambda problem: 1e-3)
    monkeypatch.setattr(fitting, "run_pilot", None)
    fit = fit_problem(small(), **SHORT)
    assert fit.method == "rjmcmc" and "cost too much" in fit.reason


def test_a_noisy_likelihood_turns_auto_to_rjmcmc_and_warns_if_pmmh_was_asked_for(monkeypatch, quick_pilot):
    with pytest.warns(HabsmcWarning, match="PMMH needs about 1"):
        fit = fit_problem(small(), particles=2, filter_name="bootstrap", **SHORT)
    assert (fit.method, fit.details["particles"], fit.details["filter"]) == ("pmmh", 2, "bootstrap")
    monkeypatch.setattr(fitting, "USABLE_NOISE", 0.01)
    fit = fit_problem(small(), **SHORT)
    assert fit.method == "rjmcmc" and "too noisy" in fit.reason


def test_auto_turns_to_rjmcmc_if_pmmh_does_not_converge(monkeypatch, quick_pilot):
    monkeypatch.setattr(pmmh, "LONGEST_SEGMENT", 20)
    monkeypatch.setattr(pmmh, "Plan", lambda **_: Plan(warmup=0, least=1, most=1))
    monkeypatch.setattr(fitting.ReversibleJump, "plan", Plan(warmup=0, least=1, most=1), raising=False)
    fit = fit_problem(small(), seed=0, executor=SERIAL, chains=2)
    assert fit.method == "rjmcmc" and "did not converge" in fit.reason


def test_pmmh_runs_on_the_particles_engine(quick_pilot):
    pytest.importorskip("particles")
    fit = fit_problem(small(), engine="particles", particles=100, **SHORT)
    assert fit.details["engine"] == "particles" and fit.details["acceptance"]["parameters"] > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "Choose from auto"),
        ({"filter_name": "block"}, "Choose from guided"),
        ({"chains": 1}, "2 or more"),
        ({"draws": 0}, "at least 1"),
        ({"particles": 0}, "at least 1"),
        ({"method": "rjmcmc", "particles": 100}, "runs no filter"),
        ({"engine": "particles", "filter_name": "guided"}, "only the bootstrap"),
        ({"event_count": 3}, "Only --method mh"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_problem(small(), **SHORT | options)


def test_exact_samplers_refuse_field_terms():
    with pytest.raises(InputError, match='model.preset = "base"'):
        fit_problem(small(preset="field"), "rjmcmc", **SHORT)
