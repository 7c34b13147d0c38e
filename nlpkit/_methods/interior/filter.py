"""The pairs of violation and barrier objective that a new point must improve on (section 2.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._runtime.control import put

VIOLATION_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-8  # (18)
_MOST, _SLIGHT = 1e4, 1e-4  # violations, as multiples of the first or of 1
_ENTRIES = 64  # the oldest makes way


class Filter(NamedTuple):
    violations: Array
    objectives: Array
    added: Array
    usual: Array  # the first violation, or 1 if that is larger
    barred: Array  # searches in a row in which it barred a step that was otherwise good

    @classmethod
    def around(cls, violation: Array) -> "Filter":
        none = jnp.full(_ENTRIES, jnp.inf, violation.dtype)
        return cls(none, none, jnp.int32(0), jnp.maximum(violation, 1), jnp.int32(0))

    def emptied(self) -> "Filter":
        return Filter.around(self.usual)

    def is_slight(self, violation: Array) -> Array:
        return violation <= _SLIGHT * self.usual

    def allows(self, violation: Array, objective: Array) -> Array:
        improves = (violation < self.violations) | (objective < self.objectives)
        return improves.all() & (violation <= _MOST * self.usual)

    def with_entry(self, violation: Array, objective: Array) -> "Filter":
        """(22)"""
        place = self.added % _ENTRIES
        return self._replace(
            violations=put(self.violations, place, (1 - VIOLATION_MARGIN) * violation),
            objectives=put(self.objectives, place, objective - OBJECTIVE_MARGIN * violation),
            added=self.added + 1,
        )
