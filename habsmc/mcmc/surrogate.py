"""A cheap, smooth stand-in for a costly and noisy log-likelihood, learned from runs of it.

A run gives more than its total: it gives a term for each part of the data. Those terms change simply with the
parameters, and hold little noise, so few runs are needed to learn them. And by the information equality, the
total falls by about half the sum of their squared changes. So the surrogate has two stages:

1. a small network (`network.py`) for the terms' leading principal components;
2. the total, as a quadratic in those components, plus a sum of the network's units for what that misses.

That bends along a curved ridge, which a fit to the total alone would need far more runs to do. Least
squares solvers model each residual for the same reason: Wild (2017), "POUNDERS in TAO: solving
derivative-free nonlinear least-squares problems with POUNDERS", Advances and Trends in Optimization.

The surrogate is also lifted where the runs are noisy, which the terms' residuals show. The log of an unbiased
estimate falls short by about half its variance. And a chain is slow to leave a lucky estimate unless that
place is proposed more often than it deserves.

Points are normal scores (`normal_scores.py`), so the prior is known exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from habsmc.mcmc.network import Network, train
from habsmc.runtime.arrays import Array

MOST_COMPONENTS = 24
MISFIT, COMMON_MISFIT, UNIT_MISFIT = 0.2, 0.25, 0.5  # likely sizes of errors in the information equality
MARGIN = 0.1  # in SDs beyond the runs. Further out the surrogate is flat, or it would wall off a long tail
MOST_LIFT = 4.0  # where the runs are noisy
CAUTION = 1.2  # cross-validation fits too closely, so each degree of freedom counts as this many


class Runs(NamedTuple):
    """`terms` [run, part] of the log-likelihood at `points` [run, parameter].

    Runs of one `group` [run] share most of their random numbers, and so much of their error.
    """

    points: Array
    terms: Array
    group: Array


class Surrogate(NamedTuple):
    """With f the network's features and c = f @ components, the height is f @ linear + c @ quadratic @ c.

    low, high       [parameter] a point is clipped to these bounds
    centre, spread  [parameter] and then standardised, as the network's input
    """

    low: Array
    high: Array
    centre: Array
    spread: Array
    network: Network
    components: Array
    linear: Array
    quadratic: Array

    def log_density(self, points: Array) -> Array:
        """Return the log posterior [...] at [..., parameter], up to a constant."""
        inputs = (np.clip(points, self.low, self.high) - self.centre) / self.spread
        features = np.concatenate(self.network.activations(inputs), axis=-1)
        found = features @ self.components
        return features @ self.linear + (found @ self.quadratic * found).sum(-1) - 0.5 * (points**2).sum(-1)

    def gradient(self, point: Array) -> Array:
        inside = np.minimum(np.maximum(point, self.low), self.high)
        activations = self.network.activations((inside - self.centre) / self.spread)
        found = np.concatenate(activations) @ self.components
        gradient = self.linear + self.components @ (self.quadratic @ (2 * found))
        return self.network.backward(activations, gradient)[0] / self.spread * (inside == point) - point


def empty_surrogate() -> Surrogate:
    """Return the surrogate of a model with no free parameters."""
    none, nothing = np.zeros(0), np.zeros((0, 0))
    return Surrogate(none, none, none, none, Network(()), nothing, none, nothing)


class _Groups(NamedTuple):
    """`weight` is [run, 1]. The rows of `levels` [group, run] hold each group's weights, at unit length."""

    weight: Array
    levels: sparse.csr_array

    def project(self, values: Array) -> Array:
        return values - self.levels.T @ (self.levels @ values)

    def within(self, values: Array) -> Array:
        """Return [run, column] less each group's mean, and weighted."""
        return self.project(self.weight * values)


def _groups(group: Array, weight: Array) -> _Groups:
    row = np.unique(group, return_inverse=True)[1]
    unit = weight / np.sqrt(np.bincount(row, weight**2))[row]
    return _Groups(weight[:, None], sparse.csr_array((unit, (row, np.arange(len(row))))))


def _leading(values: Array, count: int) -> Array:
    """Return [column, component] the axes of the leading principal components of [run, column]."""
    return linalg.eigh(values.T @ values, driver="evd")[1][:, -count:]


def _network_for(inputs: Array, targets: Array, groups: _Groups, rng: np.random.Generator) -> Network:
    """Train a network on the targets. The loss is pseudo-Huber, so that a wild run counts for little."""
    groups, targets = _Groups._make(part.astype(np.float32) for part in groups), targets.astype(np.float32)

    def misfit(outputs: Array) -> tuple[float, Array]:
        errors = groups.within(outputs) - targets
        losses = np.sqrt(1 + (errors * errors).sum(axis=1, keepdims=True))
        return losses.sum(dtype=float), groups.weight * groups.project(errors / losses)

    return train(inputs, targets.shape[1], misfit, rng)


def _ridge(inputs: Array, outputs: Array, size: Array, groups: int) -> Array:
    """Return the coefficients [input, output] of a ridge regression.

    `size` [input] is what to expect of each coefficient.

    The penalty is chosen by generalised cross-validation: Golub, Heath and Wahba (1979), Technometrics 21.
    """
    inputs = inputs * size
    values, vectors = linalg.eigh(inputs.T @ inputs, driver="evd")
    values, along = np.maximum(values, 0), vectors.T @ (inputs.T @ outputs)
    penalties = np.geomspace(1e3, 1e-2, 21)[:, None]
    explained = ((values + 2 * penalties) / (values + penalties) ** 2) @ (along**2).sum(axis=1)
    freedom = len(inputs) - groups - CAUTION * (values / (values + penalties)).sum(axis=1)
    error = np.where(freedom > 1, ((outputs**2).sum() - explained) / np.maximum(freedom, 1) ** 2, np.inf)
    return size[:, None] * (vectors @ (along / (values + penalties[error.argmin()])[:, None]))


def fit_surrogate(runs: Runs, weight: Array, rng: np.random.Generator) -> Surrogate:
    centre = np.average(runs.points, axis=0, weights=weight**2)
    spread = np.sqrt(np.average((runs.points - centre) ** 2, axis=0, weights=weight**2)) + 1e-9
    inputs, groups = (runs.points - centre) / spread, _groups(runs.group, weight)
    terms, count = groups.within(runs.terms), min(MOST_COMPONENTS, 2 * len(centre) + 2)
    network = _network_for(inputs, terms @ _leading(terms, 2 * count), groups, rng)

    features, levels = np.hstack(network.activations(inputs)), groups.levels.shape[0]
    basis, ones = groups.within(features), np.ones(features.shape[1])
    contrasts = terms - terms.mean(axis=1, keepdims=True)
    by_term = _ridge(basis, contrasts, ones, levels)
    fitted = basis @ by_term
    components = by_term @ _leading(fitted, count)
    variance = (((contrasts - fitted) / groups.weight) ** 2).sum(axis=1, keepdims=True)
    lift = np.minimum(variance, MOST_LIFT)

    # The quadratic is minus half the sum of squares, with small corrections to that sum and to each product.
    found, count = features @ components, components.shape[1]
    row, column = np.triu_indices(count)
    products = groups.within(found[:, row] * found[:, column])
    squares = products[:, row == column].sum(axis=1, keepdims=True)
    sizes = np.concatenate([UNIT_MISFIT * ones, np.full(len(row), MISFIT), [COMMON_MISFIT]])
    unexplained = terms.sum(axis=1, keepdims=True) + groups.within(lift) + 0.5 * squares
    solution = _ridge(np.hstack([basis, products, squares]), unexplained, sizes, levels)[:, 0]
    linear, by_product, of_squares = np.split(solution, [len(ones), -1])
    quadratic = np.zeros((count, count))
    quadratic[row, column] = by_product / 2
    quadratic += quadratic.T + (of_squares - 0.5) * np.eye(count)
    low, high = runs.points.min(axis=0) - MARGIN * spread, runs.points.max(axis=0) + MARGIN * spread
    return Surrogate(low, high, centre, spread, network, components, linear, quadratic)
