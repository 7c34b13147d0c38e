"""What the SQP carries from one iteration to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nlpkit._methods.interface import NO_CULPRIT, RUNNING, Progress, Start
from nlpkit._methods.kkt_point import Point
from nlpkit._methods.sqp import bfgs
from nlpkit._methods.sqp.scaling import Scales
from nlpkit._model.differences import first_guess_at_sizes
from nlpkit._model.form import StandardForm

FIRST_RADIUS = 1.0


class State(NamedTuple):
    x: Array
    y: Array
    scales: Scales

    # What the last Newton step left behind.
    previous: Array  # the x that it started from
    error: Array  # the least KKT error so far
    guess: Array  # its multipliers, whose signs are the next QP's first working set
    curvature: Array  # |Hessian| @ sizes
    certain: Array  # that a KKT point here is a strict minimum
    unfinished: Array  # whether it set out to lower the objective by a worthwhile amount
    estimate: bfgs.Estimate | None  # None if the Hessian is exact

    # Globalisation.
    radius: Array  # how long a step may be, in sizes of the variables
    weights: Array  # of the rows in the violation h
    funnel: Array  # the most that h may be; infinite until the scales are known
    restoring: Array  # whether h is being minimised in place of the objective
    travel: Array  # the sum of the objective's changes so far
    dead_end: Array  # the least (infeasibility, objective) from which a nudge was tried

    # For the result.
    best: Point
    latest: Progress
    status: Array
    iterations: Array
    evaluations: Array
    culprit: Array


def first_state(form: StandardForm, start: Start, exact_hessian: bool) -> State:
    x, no, zero = start.x, jnp.bool(False), jnp.int32(0)
    inf, nan = jnp.asarray(jnp.inf, x.dtype), jnp.asarray(jnp.nan, x.dtype)
    ones = jnp.ones(form.m, x.dtype)
    return State(
        x=x,
        y=start.y,
        scales=Scales(jnp.minimum(first_guess_at_sizes(x, form.lower, form.upper), 1), inf, ones),
        previous=x,
        error=inf,
        guess=jnp.concatenate([start.y, start.z]),
        curvature=jnp.zeros_like(x),
        certain=no,
        unfinished=no,
        travel=jnp.zeros_like(inf),
        estimate=None if exact_hessian else bfgs.no_estimate(x),
        radius=jnp.asarray(FIRST_RADIUS, x.dtype),
        weights=ones,
        funnel=inf,
        restoring=no,
        dead_end=jnp.stack([inf, inf]),
        best=Point(x, nan, ones, ones, x, inf, inf, no),
        latest=Progress(zero, x, nan, nan, nan, zero),
        status=jnp.int32(RUNNING),
        iterations=zero,
        evaluations=jnp.int32(1),
        culprit=jnp.int32(NO_CULPRIT),
    )
