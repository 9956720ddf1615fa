"""Random numbers that depend only on one seed for each step.

A replay can then begin at any step. And two runs with the same seeds share their noise in every step, however
many numbers a user's function drew in the steps before, which is what correlated PMMH needs.
"""

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.counters import scramble, uniform_at

STATE_WORDS = 4


def draw_seeds(rng: np.random.Generator, steps: int) -> Array:
    """Return [step + 1] a seed for the initial state, then one for each step. More steps only add seeds."""
    return rng.integers(2**63, size=steps + 1)


@inplace_kernel
def uniform_from(seed: int, index: int) -> float:
    """Return a draw from [0, 1) that is independent of other indices' and of the `StepGenerator`'s."""
    return uniform_at(seed, STATE_WORDS + index)


@inplace_kernel
def _fill_state(seed: int, words: Array) -> None:
    for index in range(STATE_WORDS):
        words[index] = scramble(seed, index)


class StepGenerator:
    """One numpy generator that is seeded again for each step, which is far quicker than making a new one."""

    def __init__(self) -> None:
        self._bits = np.random.SFC64(0)
        self._state, self._rng = self._bits.state, np.random.Generator(self._bits)
        self._words = self._state["state"]["state"]

    def seeded(self, seed: int) -> np.random.Generator:
        _fill_state(seed, self._words)
        self._bits.state = self._state
        return self._rng
