"""Turns transport matrices that cover one length of time into a matrix for another."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from habsmc.runtime.arrays import Array
from habsmc.study.limits import MAX_LINKS, check_limit

# Products of matrices fill up with tiny shares. Those below this are dropped, and each row keeps its sum.
SMALLEST_SHARE = 1e-7
# A site that keeps nothing over a whole interval would have to empty at once in any part of it. Its rate of
# loss is taken from this share instead.
LEAST_KEPT = 0.01


def scale_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    shares = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((shares, matrix.indices, matrix.indptr), matrix.shape)


def _product(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    reach = np.concatenate([[0], np.cumsum(np.diff(second.indptr)[first.indices], dtype=np.int64)])
    most = np.minimum(np.diff(reach[first.indptr]), second.shape[1]).sum()
    remedy = "Use a shorter time.step_days, or a matrix that covers a whole step."
    check_limit(most, MAX_LINKS, "The links of the transport over a step", remedy)
    product = sparse.csr_array(first @ second)
    before = product.sum(axis=1)
    product.data[product.data < SMALLEST_SHARE] = 0.0
    product.eliminate_zeros()
    after = product.sum(axis=1)
    return scale_rows(product, before / np.where(after > 0, after, 1.0))


def _power(matrix: sparse.csr_array, times: int) -> sparse.csr_array:
    if times == 1:
        return matrix
    half = _power(matrix, times // 2)
    square = _product(half, half)
    return _product(square, matrix) if times % 2 else square


def part_of(matrix: sparse.csr_array, fraction: float) -> sparse.csr_array:
    """Approximate the matrix for a fraction of the interval. A true root is seldom sparse or non-negative.

    Each site is taken to lose mass at a steady rate, so it keeps p ** fraction where it kept p. What leaves
    is shared among the same destinations, and the outside, as over the whole interval.
    """
    kept = np.clip(matrix.diagonal(), LEAST_KEPT, 1 - 1e-12)
    moved = np.expm1(fraction * np.log(kept)) / (kept - 1)  # the part of the whole interval's loss
    return sparse.csr_array(scale_rows(matrix, moved) + sparse.diags_array(1 - moved))


def _mixture(choice: Array, start: float, end: float) -> tuple[tuple[int, float], ...]:
    """Return each matrix in force between two times, in days, with its share of that time."""
    days = np.arange(int(start), min(int(np.ceil(end)), len(choice)))
    lengths = np.minimum(days + 1, end) - np.maximum(days, start)
    used, positions = np.unique(choice[days], return_inverse=True)
    shares = np.round(np.bincount(positions, lengths) / lengths.sum(), 12)
    return tuple((int(matrix), float(share)) for matrix, share in zip(used, shares, strict=True) if share)


def whole_and_part(days: int, interval: float) -> tuple[int, float]:
    """Return how many intervals fit in the days, and the fraction of one that is left over."""
    ratio = days / interval
    nearest = round(ratio)  # an hour may have been written as 0.0417 days
    return (nearest, 0.0) if abs(ratio - nearest) < 1e-3 * ratio else (int(ratio), ratio % 1)


def over_days(matrices: Sequence[sparse.csr_array], choice: Array, interval: float) -> sparse.csr_array:
    """Return the transport over a run of days, on each of which matrix `choice[day]` is in force.

    The days are cut into intervals, whose matrices apply in turn. An interval in which the matrix changes
    uses their average, weighted by time.
    """
    whole, part = whole_and_part(len(choice), interval)
    edges = [*(np.arange(whole + (part > 0)) * len(choice) / (whole + part)), len(choice)]
    mixtures = [_mixture(choice, start, end) for start, end in itertools.pairwise(edges)]

    def average(mixture: tuple[tuple[int, float], ...]) -> sparse.csr_array:
        return reduce(operator.add, (share * matrices[matrix] for matrix, share in mixture))

    pieces = [_power(average(same), len(list(run))) for same, run in itertools.groupby(mixtures[:whole])]
    if part:
        pieces.append(part_of(average(mixtures[-1]), part))
    return reduce(_product, pieces)
