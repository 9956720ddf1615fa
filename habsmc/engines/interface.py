"""What the tracker needs from a filter."""

from typing import Protocol

from habsmc.engines.ensemble import Ensemble
from habsmc.runtime.arrays import Arrays
from habsmc.study.problem import Problem


class Engine(Protocol):
    """Built as `Engine(fit, seed, executor)`, and without state of its own.

    A state is a dict of numeric arrays whose entry `step` is the last step taken in (-1 for none). No
    method alters the state that it is given. Random numbers come from streams named by step, and `advance`
    looks at nothing after its step, so a replay from any saved state repeats an unbroken run exactly.
    """

    def start(self, problem: Problem) -> Arrays:
        """The state from which tracking begins."""

    def advance(self, problem: Problem, state: Arrays, step: int) -> Arrays:
        """Take in the samples of `step`. The steps between the state's and this one have none."""

    def predict(self, problem: Problem, state: Arrays, horizon: int) -> Ensemble:
        """Draw from the problem's last step, which may be later than the state's, to `horizon` steps on."""
