"""Transport on the grid of steps, the distance kernel, and the limits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from habsmc.runtime.errors import HabsmcWarning, InputError
from habsmc.study.calendar import Calendar
from habsmc.study.geography import default_transport
from habsmc.study.limits import check_particles
from habsmc.study.problem import make_problem
from habsmc.study.sites import Sites
from habsmc.study.transport import Transport, make_flow
from tests.builders import START, build_study

P = np.array([[0.8, 0.15, 0.0], [0.0, 0.9, 0.1], [0.05, 0.0, 0.85]])
Q = np.array([[0.5, 0.0, 0.5], [0.3, 0.7, 0.0], [0.0, 0.2, 0.7]])
power = np.linalg.matrix_power


def stepped(matrices, days=None, interval=None, step_days=7, steps=1):
    dates = None if days is None else START + np.array(days)
    flow = make_flow(
        Transport(tuple(map(sparse.csr_array, matrices)), dates, interval), Calendar(START, step_days)
    )
    return [flow.matrix(step).toarray() for step in range(steps)]


def test_a_matrix_for_one_step_is_untouched():
    assert np.array_equal(stepped([P])[0], P)
    assert np.array_equal(stepped([P, Q], [14, 28], steps=7), [P] * 4 + [Q] * 3)


@pytest.mark.parametrize(("interval", "times"), [(1, 7), (0.25, 28), (0.04167, 168)])
def test_a_short_interval_is_applied_repeatedly(interval, times):
    np.testing.assert_allclose(stepped([P], interval=interval)[0], power(P, times), atol=1e-6)


def test_the_matrices_of_a_step_apply_in_order():
    first, second = stepped([P, Q, P], [0, 1, 2], step_days=3, steps=2)
    np.testing.assert_allclose(first, P @ Q @ P)
    np.testing.assert_allclose(second, power(P, 3))


def test_a_change_within_an_interval_is_averaged_by_time():
    np.testing.assert_allclose(stepped([P, Q], [-20, 2], steps=2), [(2 * P + 5 * Q) / 7, Q])


@pytest.mark.parametrize("interval", [3, 14, 70])
def test_part_of_an_interval_is_near_the_true_root(interval):
    result = stepped([P], interval=interval)[0]
    np.testing.assert_allclose(result, linalg.fractional_matrix_power(P, 7 / interval).real, atol=0.005)
    assert result.min() >= 0
    assert result.sum(axis=1).max() <= 1
    np.testing.assert_allclose(
        stepped([0.3 * np.eye(2)], interval=interval)[0], 0.3 ** (7 / interval) * np.eye(2)
    )


def test_many_products_stay_sparse_and_keep_their_mass():
    ring = sparse.csr_array(
        sum(share * np.roll(np.eye(400), k, 1) for k, share in ((-1, 0.01), (0, 0.98), (1, 0.01)))
    )
    (matrix,), _ = Transport((ring,), interval_days=1 / 24).per_step(Calendar(START, 7))
    assert matrix.nnz < 30 * 400  # the exact power has 337 links a site
    np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(matrix.toarray(), power(ring.toarray(), 168), atol=1e-5)


def test_the_kernel_is_sparse_and_conserves_mass():
    rng, count = np.random.default_rng(0), 4000
    xy = np.round(rng.uniform(0, 1e5, (count, 2)), -3)  # so that some sites coincide
    sites = Sites(tuple(map(str, range(count))), rng.lognormal(0, 2, count), np.full(count, 1 / count), xy)
    (matrix,) = default_transport(sites).matrices
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    assert matrix.diagonal().min() >= 0.8 - 1e-12
    assert matrix.data.min() > 0
    assert matrix.nnz <= 14 * count
    assert (matrix.T @ sites.volume / sites.volume).max() < 2  # an even concentration stays about even


def test_samples_before_the_start_are_counted():
    with pytest.warns(HabsmcWarning, match="Left out 2 of the samples"):
        assert len(make_problem(build_study(P, [(-9, 0, 1), (-1, 0, 1), (0, 0, 1)])).samples) == 1


def test_limits():
    study = build_study(P, [(0, 0, 1)])
    for step_days in (1, 7):
        with pytest.raises(InputError, match="2204-01-01.*mistyped date"):
            make_problem(replace(study, step_days=step_days), "2204-01-01")
    with pytest.raises(InputError, match="not a date"):
        make_problem(study, "soon")
    with pytest.raises(InputError, match="mistyped date"):
        stepped([P, Q], [0, 70_000])
    with pytest.raises(InputError, match="particles times"):
        check_particles(10**6, 386)
