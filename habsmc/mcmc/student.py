"""Two proposals built on a multivariate Student t that roughly matches the posterior.

The independence proposal is that of Tierney (1994), "Markov chains for exploring posterior distributions",
Annals of Statistics 22. The preconditioned Crank-Nicolson (pCN) proposal is that of Cotter, Roberts, Stuart
and White (2013), "MCMC methods for functions: modifying old algorithms to make them faster", Statistical
Science 28, with a Student t in place of their normal.

Each returns a point and the log of its Hastings term: the Student density here over that there.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from habsmc.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Student:
    """`root` [free, free] is the Cholesky factor of the scale matrix."""

    mean: Array
    root: Array
    freedom: float

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)

    def _whitened(self, point: Array) -> Array:
        return self._inverse_root @ (point - self.mean)

    def _arrive(self, here: Array, there: Array) -> tuple[Array, float]:
        ratio = (self.freedom + there @ there) / (self.freedom + here @ here)
        return self.mean + self.root @ there, (self.freedom + len(here)) / 2 * math.log(ratio)

    def independence_proposal(
        self, point: Array, rng: np.random.Generator, reach: float
    ) -> tuple[Array, float]:
        """A fresh draw. Moves from or to beyond `reach` scale units are refused, which is reversible."""
        there = rng.standard_normal(len(point)) / math.sqrt(rng.chisquare(self.freedom) / self.freedom)
        here = self._whitened(point)
        return (point, -math.inf) if max(there @ there, here @ here) > reach**2 else self._arrive(here, there)

    def crank_nicolson_proposal(
        self, point: Array, rng: np.random.Generator, fresh: float
    ) -> tuple[Array, float]:
        """A move that renews the share `fresh` of the variance. Unlike a walk, it suits many parameters.

        A Student t is a normal with a random scale. Draw the scale given the point, then move part of the
        way to a fresh draw of that normal. Both steps are reversible for the Student t.
        """
        here = self._whitened(point)
        shape = (self.freedom + len(here)) / 2
        scale = math.sqrt((self.freedom + here @ here) / (2 * rng.standard_gamma(shape)))
        there = math.sqrt(1 - fresh) * here + math.sqrt(fresh) * scale * rng.standard_normal(len(here))
        return self._arrive(here, there)
