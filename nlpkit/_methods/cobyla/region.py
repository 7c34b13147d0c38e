"""The trust region: how far the models are believed, and how finely the problem is resolved.

Powell's COBYLA has one radius, which never grows. As in his later methods, that one (`rho`) is
here a floor under a radius that follows the success of the steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Thresholds on the gain that a step made, as a share of the gain that the models predicted.
_POOR, _GOOD = 0.1, 0.7
_LARGEST = 1.0  # so a variable can double in one step


class Region(NamedTuple):
    rho: Array
    radius: Array
    poor: Array  # the last step disappointed, so the simplex is suspect
    spent: Array  # a step of rho failed on an acceptable simplex, so rho is too coarse
    retrying: Array  # the next step is a second try at this radius

    @classmethod
    def of(cls, rho: Array, radius: Array) -> "Region":
        no = jnp.bool(False)
        return cls(rho, _at_least(radius, rho), no, no, no)

    def settled(self) -> "Region":
        """With the last step's verdict dealt with."""
        return Region.of(self.rho, self.radius)._replace(retrying=self.retrying)

    def narrowed(self) -> "Region":
        """After a step that was too short to be worth an evaluation."""
        region = Region.of(self.rho, jnp.where(self.poor, self.radius, self.radius / 10))
        return region._replace(poor=jnp.bool(True), spent=self.spent)

    def refined(self, final: Array) -> "Region":
        return Region.of(_at_least(self.rho / 10, final), self.rho / 2)

    def after_step(
        self, length: Array, ratio: Array, corrected: Array, acceptable: Array
    ) -> "Region":
        """`ratio` is the merit's gain over its prediction, and `corrected` is the Lagrangian's.

        When only the first is poor, the step was good but for the curvature of the constraints (the
        Maratos effect). The point has joined the simplex, so a second try at the same radius
        allows for that curvature, like a second-order correction.
        """
        poor = ~(ratio > _POOR)
        retry = poor & (corrected > 0.5) & ~self.retrying
        good = jnp.maximum(ratio, corrected) > _GOOD
        grown = jnp.maximum(self.radius / 2, jnp.where(good, 2, 1) * length)
        radius = jnp.where(poor, jnp.minimum(length, self.radius) / 2, grown)
        radius = jnp.where(retry, self.radius, jnp.minimum(radius, _LARGEST))
        spent = ~(ratio > 0) & ~retry & acceptable & (self.radius <= self.rho)
        return Region(self.rho, _at_least(radius, self.rho), poor & ~retry, spent, retry)


def _at_least(radius: Array, floor: Array) -> Array:
    return jnp.where(radius < 1.5 * floor, floor, radius)
