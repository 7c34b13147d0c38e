"""From a start to a point inside every limit (section 3.6)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._methods.divergence import horizon
from nlpkit._methods.interior.barrier import INWARDS, Box
from nlpkit._methods.interior.filter import Filter
from nlpkit._methods.interior.newton import Shifts
from nlpkit._methods.interior.scaling import measure_scales
from nlpkit._methods.interior.state import Phase, State
from nlpkit._model.form import Expansion, StandardForm
from nlpkit._runtime.control import largest, where

_FIRST_MU = 0.1  # the paper's
_MARGIN = 0.01  # of a variable's size, or of the room between its limits
_WARMEST, _COOLEST = 1e-9, 1e-4  # the first mu of a warm start


def calibrate(form: StandardForm, state: State, at: Expansion) -> State:
    x, (from_below, from_above) = state.point.v[: form.n], state.point.z[:, : form.n] > 0
    # What the last barrier left between a variable and the bound that holds it is no size.
    x = jnp.where((from_below & (form.lower == 0)) | (from_above & (form.upper == 0)), 0, x)
    scales = measure_scales(form, x, at)
    return state._replace(
        scales=scales,
        origin=x,
        horizon=jnp.minimum(
            state.horizon, horizon(form, jnp.maximum(abs(x), scales.sizes[: form.n]), at.r)
        ),
    )


def enter(form: StandardForm, state: State, error: Array) -> State:
    """A warm start keeps its multipliers, and stays near its limits if its `error` is small."""
    n, point, warm = form.n, state.point, largest(state.point.z) > 0
    box = Box.of(form, state.scales)
    mu = where(warm, jnp.fmin(jnp.maximum(error**2, _WARMEST), _COOLEST), _FIRST_MU)

    room = box.limits[1] - box.limits[0]
    margin = _MARGIN * jnp.minimum(jnp.maximum(box.sizes, abs(box.limits)), room)
    central = jnp.minimum(mu * box.unit / point.z, jnp.sqrt(mu) * box.sizes)
    margin = jnp.where(box.is_limit, jnp.where(warm, jnp.minimum(margin, central), margin), 0)
    inner = box.limits + INWARDS * margin
    inside = lambda v: jnp.minimum(jnp.maximum(v, inner[0]), inner[1])

    x = inside(point.v)[:n]
    f, r = form.values(x)
    v = inside(jnp.concatenate([x, r]))
    gaps = box.gaps(v, margin)
    z = jnp.where(warm, jnp.maximum(point.z, mu * box.unit / gaps), box.unit / box.sizes)
    z = jnp.where(box.is_limit, z, 0)
    point = point._replace(v=v, gaps=gaps, z=z, f=f, r=r, barrier=box.barrier(gaps))
    return state._replace(
        point=point,
        phase=jnp.where(warm | (form.m == 0), Phase.OPTIMISING, Phase.ESTIMATING).astype(np.int32),
        mu=mu,
        filter=Filter.around(box.violation(point)),
        shifts=Shifts.none(x.dtype),
        evaluations=state.evaluations + 1,
    )


def rescaled(state: State) -> State:
    """A cold start from here, for a solve that has outgrown its scales."""
    point = state.point
    return state._replace(
        point=point._replace(y=jnp.zeros_like(point.y), z=jnp.zeros_like(point.z)),
        phase=jnp.int32(Phase.ENTERING),
        idle=jnp.int32(0),
        least_errors=jnp.full_like(state.least_errors, jnp.inf),
        iterations=state.iterations + 1,
        evaluations=state.evaluations + 1,
    )
