"""A small neural network whose hidden units serve as the basis functions of a regression.

They can follow a ridge that bends in many inputs at once, and they level off beyond the data.
Snoek and others (2015), "Scalable Bayesian optimization using deep neural networks", ICML 32.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array

LAYERS, MOST_UNITS = 2, 64
WEIGHT_DECAY = 0.5
FEWEST_ITERATIONS, MOST_ITERATIONS, ROWS_AN_ITERATION = 60, 300, 8


class Network(NamedTuple):
    """Layers of tanh units. Each is [input + 1, unit], with its biases in the last row."""

    layers: tuple[Array, ...]

    def activations(self, inputs: Array) -> list[Array]:
        """Return the inputs [..., input], and then each layer's values [..., unit]."""
        found = [inputs]
        for layer in self.layers:
            found.append(np.tanh(found[-1] @ layer[:-1] + layer[-1]))
        return found

    def backward(self, activations: list[Array], gradient: Array) -> list[Array]:
        """Backpropagate `gradient`, which is in all the activations side by side.

        Returns the gradient in the inputs, and then in what goes into each layer's tanh.
        """
        found, carried = [], np.zeros_like(activations[-1])
        for layer, values in zip(self.layers[::-1], activations[:0:-1], strict=True):
            gradient, own = gradient[..., : -layer.shape[1]], gradient[..., -layer.shape[1] :]
            found.append((own + carried) * (1 - values * values))
            carried = found[-1] @ layer[:-1].T
        return [gradient + carried, *found[::-1]]


def train(
    inputs: Array, outputs: int, misfit: Callable[[Array], tuple[float, Array]], rng: np.random.Generator
) -> Network:
    """Train a network by L-BFGS, together with a linear map from all its activations to that many outputs.

    `inputs` [row, input] should have unit spread. `misfit` takes the [row, output], and gives the loss and
    its gradient. They are in single precision, which is twice as fast.
    """
    from scipy import optimize  # slow to import, and only a fit needs it

    sizes = [inputs.shape[1], *[min(16 + 4 * inputs.shape[1], MOST_UNITS)] * LAYERS]
    first = [
        np.vstack([rng.normal(0, 0.7 / math.sqrt(before), (before, units)), rng.normal(0, 0.5, units)])
        for before, units in pairwise(sizes)
    ]
    first.append(np.zeros((sum(sizes), outputs)))
    cuts, inputs = np.cumsum([part.size for part in first])[:-1], inputs.astype(np.float32)

    def unpacked(weights: Array) -> tuple[Network, Array]:
        parts = [part.reshape(like.shape) for part, like in zip(np.split(weights, cuts), first, strict=True)]
        return Network(tuple(parts[:-1])), parts[-1]

    def objective(weights: Array) -> tuple[float, Array]:
        network, last = unpacked(weights.astype(np.float32))
        activations = network.activations(inputs)
        features = np.hstack(activations)
        loss, by_output = misfit(features @ last)
        slopes = []
        for before, after in zip(
            activations, network.backward(activations, by_output @ last.T)[1:], strict=False
        ):
            slopes += [before.T @ after, after.sum(axis=0)]
        gradient = np.concatenate([*slopes, features.T @ by_output], axis=None)
        return loss + 0.5 * WEIGHT_DECAY * weights @ weights, gradient + WEIGHT_DECAY * weights

    iterations = int(np.clip(len(inputs) / ROWS_AN_ITERATION, FEWEST_ITERATIONS, MOST_ITERATIONS))
    start, options = np.concatenate(first, axis=None), {"maxiter": iterations, "ftol": 0}
    return unpacked(optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x)[0]
