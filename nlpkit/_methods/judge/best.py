"""The best point seen, which is what a result reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interface import NO_CULPRIT, Solution, Status
from nlpkit._methods.judge.kkt import Evidence
from nlpkit._runtime.control import where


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
    optimal: Array

    @classmethod
    def blank(cls, x: Array, y: Array) -> "Point":
        nan, size = jnp.full((), jnp.nan, x.dtype), jnp.ones(x.size + y.size + 1, x.dtype)
        inf = jnp.full_like(nan, jnp.inf)
        return cls(x, nan, y + nan, y, jnp.zeros_like(x), size, inf, inf, jnp.bool(False))

    def beats(self, best: "Point", margin: Array) -> Array:
        """Less infeasible, or else lower. A KKT point yields only to one lower by `margin`."""
        lower = where(best.optimal, self.f < best.f - margin, self.optimal | (self.f <= best.f))
        better = where(
            self.infeasibility == best.infeasibility, lower, self.infeasibility < best.infeasibility
        )
        return ~jnp.isfinite(best.f + best.infeasibility) | (better & jnp.isfinite(self.f))

    def solution(
        self,
        status: Array,
        iterations: Array,
        evaluations: Array,
        culprit: Array,
        suspect: Array | int = NO_CULPRIT,
    ) -> Solution:
        """A KKT point is a success, however the search for a better one ended."""
        status = where(self.optimal, Status.OPTIMAL, status).astype(jnp.int32)
        is_blamed = (status == Status.NOT_FINITE) | (status == Status.STALLED)
        blame = [where(is_blamed, jnp.int32(index), NO_CULPRIT) for index in (culprit, suspect)]
        x, f, r, y, z, size, optimality, *_ = self
        counts = status, iterations, evaluations, blame[0], blame[1]
        return Solution(x, f, r, y, z, optimality, *counts, size)


def fell_off(at: Evidence, lowest: Array, margin: Array) -> Array:
    """Whether this is a plateau above the `lowest` objective, too flat to explain the climb."""
    return at.f - lowest > margin + (jnp.abs(at.gradient) + at.bends.curvature) @ at.size
