"""Random numbers that depend only on one seed for each step.

A replay can then begin at any step. And two runs with the same seeds share their noise in every step, however
many numbers a user's function drew in the steps before, which is what correlated PMMH needs.

Seeds are spread by SplitMix64: Steele, Lea and Flood (2014), "Fast splittable pseudorandom number
generators", OOPSLA.
"""

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel

STATE_WORDS = 4
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
FIRST_MIXER, SECOND_MIXER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def draw_seeds(rng: np.random.Generator, steps: int) -> Array:
    """Return [step + 1] a seed for the initial state, then one for each step. More steps only add seeds."""
    return rng.integers(2**63, size=steps + 1)


@inplace_kernel
def _random_bits(seed: int, index: int) -> np.uint64:
    bits = np.uint64(seed) + np.uint64(index + 1) * GOLDEN_GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * FIRST_MIXER
    bits = (bits ^ (bits >> np.uint64(27))) * SECOND_MIXER
    return bits ^ (bits >> np.uint64(31))


@inplace_kernel
def uniform_from(seed: int, index: int) -> float:
    """Return a draw from [0, 1) that is independent of other indices' and of the `StepGenerator`'s."""
    return float(_random_bits(seed, STATE_WORDS + index) >> np.uint64(11)) * 2.0**-53


@inplace_kernel
def _fill_state(seed: int, words: Array) -> None:
    for index in range(STATE_WORDS):
        words[index] = _random_bits(seed, index)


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
