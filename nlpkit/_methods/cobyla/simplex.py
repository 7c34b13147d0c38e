"""The simplex, and the models that interpolate the functions on it.

Steps and gradients here are scaled: a step of 1 changes a variable by its size.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from nlpkit._methods.cobyla.tune import T
from nlpkit._methods.control import argmax, take
from nlpkit._methods.derivative_free import ROUNDING
from nlpkit._model.form import StandardForm


class Simplex(NamedTuple):
    """A centre, which is the best vertex, and n others. Values are f, then r.

    Vertex j of a fixed variable j is a placeholder that never changes.
    """

    x: Array
    values: Array
    points: Array  # (n, n)
    table: Array  # (n, 1 + m)
    made_up: Array  # (n,) whether a vertex's values stand in for NaN


class Model(NamedTuple):
    """Linear models of the rows, and of f but for one curvature matrix, about the centre."""

    sizes: Array
    edges: Array  # (n, n) the step to each vertex
    normals: Array  # (n, n) normals @ d is the step d in terms of the edges
    gradient: Array
    jacobian: Array
    curvature: Array
    rounding: Array  # (1 + m,) in the values

    def change(self, d: Array) -> Array:
        """What a step should do to f and r."""
        df = d @ (self.gradient + self.curvature @ d / 2)
        return jnp.concatenate([df[None], self.jacobian @ d])


def fit(form: StandardForm, simplex: Simplex, sizes: Array, curvature: Array) -> Model:
    """Interpolate. `curvature` is in the user's units."""
    free = form.upper > form.lower
    edges = jnp.where(free[:, None], (simplex.points - simplex.x) / sizes, 0)
    normals = _dual_basis(edges + jnp.diag(~free))
    curvature = sizes[:, None] * curvature * sizes
    rises = jnp.where(free[:, None], simplex.table - simplex.values, 0)
    bends = ((edges @ curvature) * edges).sum(axis=1) / 2
    gradient = (rises[:, 0] - bends) @ normals
    known = len(form.linear)
    jacobian = rises[:, 1 + known :].T @ normals
    jacobian = jnp.concatenate([jnp.where(free, form.linear * sizes, 0), jacobian])
    terms = jnp.abs(jnp.vstack([gradient, jacobian])) @ jnp.abs(simplex.x / sizes)
    rounding = ROUNDING * form.eps * (jnp.abs(simplex.values) + terms)
    return Model(sizes, edges, normals, gradient, jacobian, curvature, rounding)


def _dual_basis(edges: Array) -> Array:
    """The transposed inverse, by Gauss-Jordan elimination with partial pivoting.

    Powell updates it instead. Starting afresh costs less than the subproblem, lets no rounding
    build up, and allows the variables' sizes to change.
    """
    n = len(edges)

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, used = carry
        products = rows @ take(edges, j)
        pivot = argmax(jnp.where(index < j, -1, jnp.abs(products)))
        row = take(rows, pivot) / take(products, pivot)
        rows = rows - products[:, None] * row
        rows = jnp.where((index == pivot)[:, None], take(rows, j), rows)
        return jnp.where((index == j)[:, None], row, rows), used

    index = jnp.arange(n, dtype=jnp.int32)
    start = (jnp.eye(n, dtype=edges.dtype), 0)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)[0]


def learn_curvature(model: Model, d: Array, surprise: Array, radius: Array) -> Array:
    """The least change to the curvature that explains an error of `surprise` at the step d.

    The models still interpolate at every vertex, so a change E moves the prediction at d by the
    inner product of E with `shape`. The least E in the Frobenius norm is a multiple of `shape`
    (Powell, Comput. Optim. Appl. 53, 2012). The result is in the user's units.
    """
    edges, d = model.edges / radius, d / radius
    shares = model.normals @ d * radius
    shape = (jnp.outer(d, d) - (edges.T * shares) @ edges) / 2
    old = model.curvature * radius**2
    said = (old * shape).sum()
    actual = said + surprise
    keep = jnp.where(jnp.abs(surprise) > T.hurt * jnp.abs(actual), 1 - T.forget, 1)
    # A point next to a vertex says nothing of curvature, and must not amplify noise.
    new = keep * old + (actual - keep * said) * shape / ((shape**2).sum() + 1e-4)
    units = model.sizes * radius
    return T.curve * new / units[:, None] / units


def replace(simplex: Simplex, j: Array, x: Array, values: Array, made_up: Array) -> Simplex:
    here = jnp.arange(len(x), dtype=jnp.int32) == j
    return simplex._replace(
        points=jnp.where(here[:, None], x, simplex.points),
        table=jnp.where(here[:, None], values, simplex.table),
        made_up=jnp.where(here, made_up, simplex.made_up),
    )


def recentre(simplex: Simplex, j: Array) -> Simplex:
    """Swap the centre with vertex j."""
    swapped = replace(simplex, j, simplex.x, simplex.values, jnp.bool(False))
    return swapped._replace(x=take(simplex.points, j), values=take(simplex.table, j))
