"""An independence proposal from a multivariate Student t that roughly matches the posterior.

Tierney (1994), "Markov chains for exploring posterior distributions", Annals of Statistics 22.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from habsmc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Student:
    """`cholesky_factor` [free, free] is the Cholesky factor of the scale matrix."""

    mean: Array
    cholesky_factor: Array
    freedom: float

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.cholesky_factor)

    def independence_proposal(
        self, point: Array, rng: np.random.Generator, reach: float
    ) -> tuple[Array, float]:
        """Return a fresh draw, and the log of the density here over that there.

        Moves from or to beyond `reach` scale units are refused, which is reversible.
        """
        there = rng.standard_normal(len(point)) / math.sqrt(rng.chisquare(self.freedom) / self.freedom)
        here = self._inverse_root @ (point - self.mean)
        if max(there @ there, here @ here) > reach**2:
            return point, -math.inf
        ratio = (self.freedom + there @ there) / (self.freedom + here @ here)
        return self.mean + self.cholesky_factor @ there, (self.freedom + len(here)) / 2 * math.log(ratio)
