"""Keeping the simplex small and far from flat, so that its models can be trusted."""

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.cobyla.simplex import Model
from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import argmax, take


def worst_vertex(model: Model, radius: Array, rho: Array) -> tuple[Array, Array]:
    """The vertex most in need of moving, and whether the simplex is acceptable as it is.

    No vertex may be far from the centre, or close to the opposite face (Powell 1994, eq. 14).
    """
    distance = jnp.abs(model.edges).max(axis=1)
    flatness = jnp.where(distance > 0, jnp.sqrt((model.normals**2).sum(axis=1)), 0)
    too_far, too_flat = distance.max() > T.far * radius, flatness.max() * T.flat * rho > 1
    return argmax(jnp.where(too_far, distance, flatness)), ~too_far & ~too_flat


def mending_steps(model: Model, j: Array, radius: Array, room: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two places for vertex j, on either side of the opposite face, and which of them will do.

    The bounds may cut one side short, but not both: no variable's size exceeds its range.
    """
    normal = take(model.normals, j)
    normal /= jnp.abs(normal).max()
    step = T.geo * radius * normal / jnp.sqrt(normal @ normal)
    steps = jnp.clip(jnp.stack([step, -step]), *room)
    heights = jnp.abs(steps @ normal)
    return steps, heights >= 0.7 * heights.max()


def vertex_to_drop(model: Model, d: Array, improves: Array, radius: Array) -> Array:
    """The vertex that the point at d should replace, with n for the centre and -1 for none.

    Replacing a vertex multiplies the volume by the point's barycentric coordinate there. That is
    weighted by the vertex's distance from the next centre, so that stale vertices go first.
    """
    shares = model.normals @ d
    shares = jnp.append(shares, jnp.where(improves, 1 - shares.sum(), 0))
    vertices = jnp.vstack([model.edges, jnp.zeros_like(d)])
    distance = jnp.abs(vertices - jnp.where(improves, d, 0)).max(axis=1)
    gain = jnp.abs(shares) * jnp.maximum(1, distance / radius) ** T.power
    return jnp.where(improves | (gain.max() > T.a), argmax(gain), -1)
