"""The KKT conditions as one symmetric system in w = (x, y)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._model.form import StandardForm

Product = Callable[[Array], Array]


class Survey(NamedTuple):
    """How large the KKT matrix is, when each variable changes by its size."""

    curvature: Array  # (n,) the change in each entry of the Lagrangian's gradient
    rows: Array  # (m,) the change in each row
    matrix: Array | None  # (n + m, n): its leading columns, or its sparse entries, if formed


class Factors(NamedTuple):
    unknown: Array  # (n + m,) the entries of w that the system determines
    regular: Array  # false if the matrix is known to be singular
    parts: Any
    spread: Any = None  # the smallest free variable, as a share of the largest size


class Algebra(Protocol):
    """A way to solve with the KKT matrix, which is given by its product with a vector."""

    def blank(self, w: Array, n: int) -> Any:
        """Anything shaped like `Factors.parts`."""

    def matrix(self, product: Product, w: Array, n: int) -> Array | None:
        """What `Survey.matrix` holds."""

    def norms(self, product: Product, matrix: Array | None, columns: Array, rough: bool) -> Array:
        """The norm of each row once the columns are scaled. If `rough`, its magnitude will do."""

    def factor(
        self, product: Product, survey: Survey, unknown: Array, size: Array, slope: Array
    ) -> Factors:
        """Prepare to solve for the `unknown` entries. `slope` is the objective's gradient."""

    def solve(self, factors: Factors, product: Product, b: Array) -> Array:
        """The solution, which is zero outside `factors.unknown`, or NaN if none was found."""

    def estimate(self, factors: Factors, product: Product, b: Array, slack: Array) -> Array:
        """A rough solution, whose residual may be as large in norm as `slack`."""


@dataclass(frozen=True)
class Conditions:
    """G(w) = (gradient of the Lagrangian, -r), whose Jacobian is [[H, -J'], [-J, 0]].

    `sides` has an entry for each bound and then each row: 1 if the lower limit is active, -1 if
    the upper one is, and else 0.
    """

    form: StandardForm
    can_forward: bool  # false if a function has only a reverse-mode rule

    def __call__(self, w: Array) -> Array:
        x, y = jnp.split(w, [self.form.n])
        _, r, back = self.form.pullback(x)
        return jnp.concatenate([back(jnp.ones((), w.dtype), y), -r])

    def linearize(self, w: Array) -> tuple[Array, Product]:
        if self.can_forward:
            return jax.linearize(self, w)
        value, transposed = jax.vjp(self, w)
        return value, lambda v: transposed(v)[0]

    def limits(self) -> tuple[Array, Array]:
        form = self.form
        return jnp.concatenate([form.lower, form.lo]), jnp.concatenate([form.upper, form.hi])

    def levels(self, w: Array, value: Array) -> tuple[Array, Array]:
        """Where each variable and row stands, and its multiplier. `value` is G(w)."""
        n = self.form.n
        return jnp.concatenate([w[:n], -value[n:]]), jnp.concatenate([value[:n], w[n:]])

    def goals(self, sides: Array) -> tuple[Array, Array]:
        """What the known entries of w must be, and what the other entries of G(w) must be."""
        form, n = self.form, self.form.n
        pick = lambda at, lower, upper: jnp.where(at > 0, lower, jnp.where(at < 0, upper, 0))
        # Kept apart, so that JAX can see that w stays put if only the rows' limits move.
        bounds, rows = pick(sides[:n], form.lower, form.upper), pick(sides[n:], form.lo, form.hi)
        return jnp.pad(bounds, (0, form.m)), jnp.pad(-rows, (n, 0))

    def unknown(self, sides: Array) -> Array:
        """The free variables, and the multipliers of the active rows."""
        return self.is_variable == (sides == 0)

    @property
    def is_variable(self) -> Array:
        return jnp.arange(self.form.n + self.form.m) < self.form.n


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def restricted(product: Product, unknown: Array) -> Product:
    """The product with the rows and columns of the unknown entries."""
    return lambda v: jnp.where(unknown, product(jnp.where(unknown, v, 0)), 0)
