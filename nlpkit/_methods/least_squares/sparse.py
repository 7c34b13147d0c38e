"""The interior point on a fit, whose residuals are then taken to rounding if they vanish.

Its test is of the gradient J'r, which is small long before r is where J is ill-conditioned, and
its barrier keeps a slight pull. Plain Newton steps remove both, for as long as each halves the
objective. On a fit to noisy data the first does not, and nothing changes.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nlpkit._linalg import ldl, refinement
from nlpkit._linalg.native import gather
from nlpkit._methods.interface import Solution
from nlpkit._methods.interior.method import Fitted
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import choose, largest
from nlpkit._verdict.status import Claim

_MOST_STEPS = 50  # each halves the objective at least, which covers all of its digits


@dataclass(frozen=True, kw_only=True)
class Finishing(Fitted):
    def _proposal(self, form: StandardForm, state: Any) -> Solution:
        def step(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            found, _, count = carry
            x = form.clip(found.x + _newton(form, found))
            f, r = form.values(x)
            allowed = form.violations(found.r) + form.rounding * found.size[form.n : -1]
            gains = (f < found.f / 2) & (form.violations(r) <= allowed).all()
            found = choose(gains, found._replace(x=x, f=f, r=r), found)
            return found._replace(evaluations=found.evaluations + 1), gains, count + 1

        found = self._finish(form, state)
        first = found, found.status == Claim.MINIMUM, jnp.int32(0)
        return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_STEPS), step, first)[0]


def _newton(form: StandardForm, found: Solution) -> Array:
    """With the limits held whose multipliers exceed their slacks.

    At a root, the rows' curvature has no weight.
    """
    x, plan = found.x, form.sparse.plan
    at = form.sparse.expand(x, jnp.ones((), x.dtype), jnp.zeros_like(found.y))
    slacks = jnp.concatenate([jnp.minimum(x - form.lower, form.upper - x), form.distances(at.r)])
    sizes, pulls = found.size[:-1], jnp.concatenate([found.z, found.y])
    holds = abs(pulls) * sizes / found.size[-1] >= slacks / sizes
    is_limited = jnp.isfinite(form.lo) | jnp.isfinite(form.hi)
    counts = jnp.concatenate(
        [~holds[: form.n], holds[form.n :] & is_limited | (form.lo == form.hi)]
    )
    entries = jnp.concatenate([at.hessian, at.jacobian])
    entries = jnp.where(gather(counts, plan.rows) & gather(counts, plan.columns), entries, 0)
    diagonal = jnp.where(counts, 0, np.repeat([1, -1], [form.n, form.m])).astype(x.dtype)
    b = jnp.where(
        counts, jnp.concatenate([-at.gradient, jnp.clip(at.r, form.lo, form.hi) - at.r]), 0
    )
    factor, unit = ldl.factorise(plan, entries, diagonal), largest(b)
    return unit * refinement.solve(plan, factor, entries, diagonal, b / unit, form.eps).x[: form.n]
