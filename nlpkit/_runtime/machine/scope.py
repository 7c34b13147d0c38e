"""Which machines and programs our own code is for."""

import functools
import math
import os
import platform
import sys
from typing import Any

import jax

from nlpkit._graph import walk
from nlpkit._graph.primitives import is_refused
from nlpkit._runtime.deferred import deferred_p
from nlpkit._runtime.kernel.forms import KERNEL
from nlpkit._runtime.machine import plain
from nlpkit._runtime.machine.graph import TYPES
from nlpkit._runtime.machine.rules import RULES

# From here on, XLA's threads and its products by blocks are worth its longer compilation.
_MOST_NUMBERS, _MOST_PRODUCTS = 2**20, 2**28
_KNOWN = {*RULES, "platform_index", walk.EXPANDED_LATE}


def suits(closed: Any) -> bool:
    """A quick look. What it misses, such as a deferred branch, may yet be `Unsupported`."""
    if closed.effects or not is_available() or jax.default_backend() != "cpu":
        return False
    eqns = list(walk.operations(closed.eqns))
    avals = [*closed.in_avals, *(var.aval for eqn in eqns for var in eqn.outvars)]
    if not all(map(_has_a_rule, eqns)) or not all(aval.dtype in TYPES for aval in avals):
        return False
    if any(_products(eqn) > _MOST_PRODUCTS for eqn in eqns):
        return False
    # Loops over tables have no use for threads, whatever their size.
    is_serial = any(eqn.primitive.name == KERNEL for eqn in eqns)
    return is_serial or all(aval.size <= _MOST_NUMBERS for aval in avals)


def _has_a_rule(eqn: Any) -> bool:
    is_call = eqn.primitive is deferred_p or bool(walk.inner(eqn.params))
    return (is_call or eqn.primitive.name in _KNOWN or plain.is_known(eqn)) and not is_refused(eqn)


def _products(eqn: Any) -> int:
    if eqn.primitive.name == "conv_general_dilated":
        filters = eqn.invars[1].aval
        count = filters.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
        return eqn.outvars[0].aval.size * filters.size // max(count, 1)
    if eqn.primitive.name != "dot_general":
        return 0
    shape, ((summed, _), _) = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"]
    return eqn.outvars[0].aval.size * math.prod(shape[axis] for axis in summed)


def is_available() -> bool:
    return os.environ.get("NLPKIT_MACHINE_CODE") != "0" and _is_capable()


@functools.cache
def _is_capable() -> bool:
    if sys.platform != "linux" or platform.machine() != "x86_64" or sys.maxsize < 2**32:
        return False
    try:
        with open("/proc/cpuinfo") as lines:
            flags = next((line.split() for line in lines if line.startswith("flags")), [])
    except OSError:
        return False
    return {"avx2", "fma"} <= set(flags)
