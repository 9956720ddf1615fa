"""What a Markov chain sampler offers, so that one driver can run, stop and resume them all."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from habsmc.runtime.arrays import Arrays

State = TypeVar("State")


@dataclass(frozen=True)
class Plan:
    """Chain lengths, in segments of a few seconds each.

    After `warmup` discarded segments and at least `least` kept ones, the chains stop as soon as they meet
    both targets, and after `most` kept ones in any case.
    """

    warmup: int
    least: int
    most: int
    r_hat: float = 1.01
    ess: float = 400.0


class Sampler(Protocol[State]):
    """A picklable sampler. All that changes along a chain lives in its state, a named tuple."""

    @property
    def state_type(self) -> type[State]: ...

    @property
    def free(self) -> tuple[str, ...]:
        """The scalar parameters that are learned, and on which convergence is judged."""

    @property
    def plan(self) -> Plan: ...

    def start(self, chain: int, rng: np.random.Generator) -> State:
        """Return a dispersed starting state."""

    def advance(self, state: State, rng: np.random.Generator, warmup: bool) -> tuple[State, Arrays]:
        """Run one segment and return the new state and a record, leaving `state` as it was.

        The record's arrays have draws on the first axis: each parameter by name, fixed ones too; statistics
        under names that begin with `stat_`; and perhaps `latent`, whose size may vary and is padded with NaN.
        """
