"""A new stock joins a saved state without a rebuild, and with the result of an unbroken run."""

import numpy as np
import pytest

from habsmc.engines.fitting import fit_problem
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from habsmc.study.stocks import toxin_series
from tests.toxin_cases import day, toxin_study

pytestmark = pytest.mark.slow

RESULTS = np.random.default_rng(0).lognormal(3.5, 1, (12, 2)).round()
ROWS = [(7 * week, site, "mussel", RESULTS[week, k]) for week in range(12) for k, site in enumerate("AC")]


def problem_of(rows, step_days):
    return make_problem(toxin_series(toxin_study(rows, sites="ABC", time__step_days=step_days)), day(90))


@pytest.mark.parametrize(
    ("rows", "step_days", "taken_in"),
    [
        ([*ROWS, (84, "A", "cockle", 200)], 7, 1),
        ([*ROWS, (84, "B", "mussel", 200), (84, "C", "oyster", 30)], 2, 2),
        ([*ROWS, (77, "B", "mussel", 200)], 7, 3),
        ([*ROWS[:-1], (77, "C", "mussel", 999), (84, "B", "mussel", 200)], 7, 3),
    ],
    ids=["a species", "a site and a species, in short steps", "a late result", "beside a correction"],
)
def test_a_new_stock_costs_only_its_own_results(rows, step_days, taken_in):
    before, after = problem_of(ROWS, step_days), problem_of(rows, step_days)
    fit = fit_problem(before, seed=0, executor=SERIAL)
    tracker = online_filter(before, fit, 0, SERIAL)
    state, changes = catch_up(tracker, after, fit, 0, catch_up(tracker, before, fit, 0)[0])
    assert (changes.samples_taken_in, changes.rebuilt_for) == (taken_in, ())
    unbroken = catch_up(tracker, after, fit, 0)[0]
    np.testing.assert_equal(state.checkpoints[-1], unbroken.checkpoints[-1])
    assert state.setup == unbroken.setup and np.array_equal(state.inputs, unbroken.inputs)

    # The older checkpoints have the new stock too, so a correction can rewind to them.
    corrected = problem_of([*rows, (42, "A", "mussel", 500)], step_days)
    np.testing.assert_equal(
        catch_up(tracker, corrected, fit, 0, state)[0].checkpoints[-1],
        catch_up(tracker, corrected, fit, 0)[0].checkpoints[-1],
    )


def test_a_stock_that_is_withdrawn_rebuilds_the_state():
    before, after = (problem_of([*ROWS, (84, "B", species, 200)], 7) for species in ("mussle", "mussel"))
    fit = fit_problem(problem_of(ROWS, 7), seed=0, executor=SERIAL)
    tracker = online_filter(before, fit, 0, SERIAL)
    changes = catch_up(tracker, after, fit, 0, catch_up(tracker, before, fit, 0)[0])[1]
    assert (changes.samples_taken_in, changes.rebuilt_for) == (25, ("sites",))
