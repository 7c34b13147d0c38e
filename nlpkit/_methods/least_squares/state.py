"""What the method carries from one iteration to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.best import Point
from nlpkit._methods.interface import Progress, Start
from nlpkit._model.form import StandardForm
from nlpkit._runtime.control import where
from nlpkit._verdict.status import NO_CULPRIT, RUNNING


class Scales(NamedTuple):
    """What has been learnt of the problem's units."""

    floor: Array  # of each variable's size; infinite while nothing is known of it
    steepest: Array  # the most that each column's norm has been, since it was last measured afresh
    misfit: Array  # the most that the residuals' norm has been
    terms: Array  # the norm of their terms at the start

    def size(self, form: StandardForm, x: Array) -> Array:
        return jnp.minimum(jnp.maximum(jnp.abs(x), self.floor), form.widths)

    def guessed(self, form: StandardForm, x: Array) -> Array:
        """Where nothing gives a scale, the user's unit is as good as any."""
        return self._replace(floor=where(self.floor < jnp.inf, self.floor, 1)).size(form, x)


class Curvature(NamedTuple):
    """The second-order term, which is used where Gauss-Newton steps are slow, and at the end."""

    matrix: Array
    scale: Array  # of the variables in it, or zero if it is to be computed anew
    is_wanted: Array


class Strides(NamedTuple):
    """The sizes that set the steps of differences."""

    size: Array
    cap: Array
    excess: Array  # of the size over the least that rounding needs; zero just after a check
    is_due: Array  # whether they are to be checked by trial steps


class State(NamedTuple):
    x: Array
    y: Array
    sides: Array  # the last working set
    radius: Array  # in the residuals' unit; NaN until that is known
    damping: Array
    length: Array  # of the last step, in the same unit
    scales: Scales
    curvature: Curvature
    strides: Strides | None

    mark: Array  # the objective and the violation, when either last fell markedly
    idle: Array  # steps since then

    best: Point  # with the residuals' norm as its f, since the square may be out of range
    latest: Progress
    status: Array
    iterations: Array
    evaluations: Array
    culprit: Array
    suspect: Array


def first_state(form: StandardForm, start: Start) -> State:
    x, count, none, no = start.x, jnp.int32(0), jnp.int32(NO_CULPRIT), jnp.bool(False)
    zero, inf, nan = (jnp.asarray(value, x.dtype) for value in (0, jnp.inf, jnp.nan))
    zeros, floor = jnp.zeros_like(x), where(x == 0, jnp.inf, jnp.abs(x))
    scales = Scales(floor, zeros, zero, nan)
    strides = Strides(scales.guessed(form, x), zeros + inf, zeros, ~no)
    return State(
        x=x,
        y=start.y,
        sides=jnp.sign(jnp.concatenate([start.y, start.z])),
        radius=nan,
        damping=zero,
        length=inf,
        scales=scales,
        curvature=Curvature(jnp.zeros((form.n, form.n), x.dtype), zeros, no),
        strides=strides if form.linearize_cost else None,
        mark=jnp.stack([inf, inf]),
        idle=count,
        best=Point.blank(x, start.y),
        latest=Progress(count, x, nan, nan, nan, count),
        status=jnp.int32(RUNNING),
        iterations=count,
        evaluations=jnp.int32(1),
        culprit=none,
        suspect=none,
    )
