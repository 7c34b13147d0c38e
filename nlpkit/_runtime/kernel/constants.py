"""Keeping a kernel's constants inside it.

From version 0.12, JAX makes a constant of over a kilobyte into a hidden argument. Our own call of
the backend could not supply it, and XLA aborts if it is one that the kernel never reads.
"""

from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax.interpreters import mlir

from nlpkit._graph import walk

NUMBERS = {np.dtype(code) for code in "? i1 i2 i4 i8 u1 u2 u4 u8 f4 f8 c8 c16".split()}


def inlined(value: Any) -> Any:
    """A jaxpr that has, at any depth, an equation in place of each array that it closed over."""
    jaxpr, consts = getattr(value, "jaxpr", value), getattr(value, "consts", ())
    eqns = [walk.within(eqn, inlined) for eqn in jaxpr.eqns]
    if consts and all(var.aval.dtype in NUMBERS for var in jaxpr.constvars):
        made = map(_equation, jaxpr.constvars, consts)
        return jex.ClosedJaxpr(jaxpr.replace(constvars=[], eqns=[*made, *eqns]), ())
    changed = jaxpr.replace(eqns=eqns)
    return changed if jaxpr is value else value.replace(jaxpr=changed)


def _equation(var: Any, array: Any) -> Any:
    value = lambda: np.asarray(array, var.aval.dtype)  # a function, since params must be hashable
    (eqn,) = jax.make_jaxpr(lambda: _constant_p.bind(value=value, aval=var.aval))().eqns
    return eqn.replace(outvars=[var])


_constant_p = jex.Primitive("nlpkit_constant")
_constant_p.def_abstract_eval(lambda value, aval: aval)
mlir.register_lowering(_constant_p, lambda _, value, aval: [mlir.ir_constant(value(), aval=aval)])
