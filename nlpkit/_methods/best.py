"""The best point seen, which is what a method proposes, or reports after a failure."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interface import Solution
from nlpkit._runtime.control import where
from nlpkit._verdict.status import NO_CULPRIT


class Point(NamedTuple):
    """An iterate, with everything that a result says of it."""

    x: Array
    f: Array
    r: Array
    y: Array
    z: Array
    size: Array  # as in `Solution`
    optimality: Array
    infeasibility: Array  # a norm of the violations in the user's units, or 0 if negligible

    @classmethod
    def blank(cls, x: Array, y: Array) -> "Point":
        blank = Solution.blank(x, y)
        return cls(*blank[:5], blank.size, blank.optimality, blank.optimality)

    def beats(self, best: "Point") -> Array:
        """Less infeasible, or else no higher."""
        is_tie = self.infeasibility == best.infeasibility
        better = where(is_tie, self.f <= best.f, self.infeasibility < best.infeasibility)
        return ~jnp.isfinite(best.f + best.infeasibility) | (better & jnp.isfinite(self.f))

    def solution(
        self,
        status: Array,
        iterations: Array,
        evaluations: Array,
        culprit: Array | int = NO_CULPRIT,
        suspect: Array | int = NO_CULPRIT,
    ) -> Solution:
        x, f, r, y, z, size, optimality, _ = self
        counts = (jnp.int32(a) for a in (status, iterations, evaluations, culprit, suspect))
        return Solution._make((x, f, r, y, z, optimality, *counts, size, None))
