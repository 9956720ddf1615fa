"""The vector instructions and their plain twins both give numpy's answers."""

import numba
import numpy as np
import pytest

from habsmc.runtime import plain_vectors, vectors

LENGTH = 24  # not a power of two

pytestmark = pytest.mark.parametrize("operations", [vectors, plain_vectors], ids=["vectors", "plain"])


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_the_leading_numbers_get_numpys_answers_and_the_rest_are_left_alone(operations, dtype, tolerance):
    @numba.njit
    def everything(total, first, second, rows):
        operations.copy(LENGTH, total, first)
        operations.scale(LENGTH, total, 0.5)
        operations.multiply(LENGTH, total, second)
        operations.add(LENGTH, total, -2.0, first)
        operations.add_rows(LENGTH, total, total[LENGTH:], rows, 1, 4)
        return operations.dot(LENGTH, total, second)

    rng = np.random.default_rng(0)
    total, rows = rng.random(30).astype(dtype), rng.random((5, LENGTH))
    first, second, rest = rng.random(LENGTH), rng.random(LENGTH).astype(np.float32), total[LENGTH:].copy()
    product = everything(total, first, second, rows)
    expected = 0.5 * first * second - 2 * first + rest[1:4] @ rows[1:4]
    assert total[:LENGTH] == pytest.approx(expected, abs=tolerance) and np.array_equal(total[LENGTH:], rest)
    assert product == pytest.approx(expected @ second, abs=10 * tolerance)


def test_only_the_stretch_asked_for_is_counted(operations):
    row = np.random.default_rng(0).integers(-50, 50, 40).astype(np.int32)
    found = numba.njit(lambda row, start: operations.count_below(LENGTH, row, start, row[5]))(row, 3)
    assert found == np.sum(row[3 : 3 + LENGTH] < row[5])


def test_chosen_rows_are_summed_with_their_weights(operations):
    rng = np.random.default_rng(0)
    rows, weight, total = rng.random((4, vectors.LANES)), rng.random(5), np.ones(vectors.LANES)
    which = np.array([3, 0, 3, 1, 2], np.uint32)
    numba.njit(lambda a, b, c, d: operations.sum_rows(a, b, c, 1, 4, d))(rows, which, weight, total)
    assert total == pytest.approx(weight[1:4] @ rows[which[1:4]])
