"""A traced function, split into its operations and the numbers in them.

The fronts trace their functions again at every call, so they never see an old value of a global.
Traces that differ only in their numbers are one `Formula`, and share what has been compiled.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array

from nlpkit._model.rewrites import bind

# A Python loop over observations unrolls into so many operations that compiling their
# derivatives takes minutes, where differences of the function itself take seconds.
MOST_OPERATIONS = 1_000

Numbers = tuple[Any, tuple[Any, ...]]  # the float scalars as one vector, and the arrays


def trace(function: Callable[[Any], Any], n: int) -> tuple["Formula", Numbers] | None:
    """None if JAX cannot trace and differentiate `function` of a vector of n floats."""
    try:
        # JAX remembers the trace of a function that it has seen, and it has not seen this one.
        closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((n,), np.float64))
        if len(closed.jaxpr.eqns) > MOST_OPERATIONS:
            return None
        scalars, arrays = [], []
        for aval, value in _constants(closed):
            if _is_scalar(aval):
                scalars.append(value)
            elif _is_array(aval):
                arrays.append(value if isinstance(value, Array) else np.array(value, aval.dtype))
        numbers = np.array(scalars, np.float64), tuple(arrays)
        formula = _first_seen(Formula(closed))
        formula.choose_mode(np.zeros(n), numbers)
    except Exception:  # code for NumPy fails on a tracer in any way at all
        return None
    return formula, numbers


class Formula:
    """A function of (x, numbers). Two are equal when they do the same operations."""

    def __init__(self, closed: Any) -> None:
        self._closed = closed
        self._key = _describe(closed, outermost=True)
        self._hash = hash(self._key)
        self._differentiate: Callable | None = None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._key == other._key

    def choose_mode(self, x: np.ndarray, numbers: Numbers) -> None:
        """Find a mode of differentiation that works, or raise what JAX does."""
        if self._differentiate is not None:
            return
        is_wide = self._closed.out_avals[0].size < x.size
        cheaper, other = (jax.jacrev, jax.jacfwd) if is_wide else (jax.jacfwd, jax.jacrev)
        try:
            jax.eval_shape(cheaper(self.value), x, numbers)
            self._differentiate = cheaper
        except (TypeError, ValueError):  # a while loop has no reverse, a custom_vjp no forward
            jax.eval_shape(other(self.value), x, numbers)
            self._differentiate = other

    def value(self, x: Any, numbers: Numbers) -> Array:
        jaxpr = self._closed.jaxpr
        scalars, arrays = iter(jnp.unstack(numbers[0]) if numbers[0].size else ()), iter(numbers[1])

        def fresh(aval: Any, old: Any) -> Any:
            return next(scalars) if _is_scalar(aval) else next(arrays) if _is_array(aval) else old

        def read(atom: Any) -> Any:
            return fresh(atom.aval, atom.val) if isinstance(atom, jex.Literal) else values[atom]

        constants = zip(jaxpr.constvars, self._closed.consts, strict=True)
        values = {jaxpr.invars[0]: x} | {var: fresh(var.aval, old) for var, old in constants}
        for eqn in jaxpr.eqns:
            outputs = bind(eqn.primitive, list(map(read, eqn.invars)), eqn.params)
            values.update(zip(eqn.outvars, outputs, strict=True))
        return jnp.asarray(read(jaxpr.outvars[0]))

    def jacobian(self, x: Any, numbers: Numbers) -> Array:
        assert self._differentiate is not None
        return self._differentiate(self.value)(x, numbers)

    def hessian(self, x: Any, numbers: Numbers) -> Array:
        return jax.jacfwd(self.jacobian)(x, numbers)

    @functools.cached_property
    def compiled(self) -> dict[int, Callable[[Any, Numbers], Array]]:
        """The value and its derivatives, by order."""
        return dict(enumerate(map(jax.jit, (self.value, self.jacobian, self.hessian))))


@functools.lru_cache(maxsize=256)
def _first_seen(formula: Formula) -> Formula:
    return formula


def _is_scalar(aval: Any) -> bool:
    return aval.shape == () and aval.dtype == np.float64


def _is_array(aval: Any) -> bool:
    """Other scalars, which are mostly indices, and random keys are part of the formula."""
    return aval.shape != () and not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)


def _constants(closed: Any) -> Iterator[tuple[Any, Any]]:
    """(type, value) of each constant, in the order in which `Formula.value` reads them."""
    jaxpr = closed.jaxpr
    yield from zip((var.aval for var in jaxpr.constvars), closed.consts, strict=True)
    atoms = [*(atom for eqn in jaxpr.eqns for atom in eqn.invars), *jaxpr.outvars]
    yield from ((atom.aval, atom.val) for atom in atoms if isinstance(atom, jex.Literal))


def _describe(value: Any, outermost: bool = False) -> Any:
    """Something hashable that is equal only for equal jaxprs, or parameters of operations."""
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if not isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    def constant(aval: Any, number: Any) -> Any:
        if outermost and (_is_scalar(aval) or _is_array(aval)):
            return aval
        is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
        return aval, id(number) if is_key else np.asarray(number).tobytes()

    def name(atom: Any) -> Any:
        if isinstance(atom, jex.Literal):
            return constant(atom.aval, atom.val)
        return names.setdefault(atom, len(names)), atom.aval

    jaxpr = value.jaxpr if isinstance(value, jex.ClosedJaxpr) else value
    names: dict[Any, int] = {}
    held = zip(jaxpr.constvars, getattr(value, "consts", ()), strict=False)
    return (
        tuple(constant(var.aval, number) for var, number in held),
        tuple(map(name, (*jaxpr.constvars, *jaxpr.invars))),
        tuple(
            (e.primitive, _describe([*e.params.items()]), *map(name, (*e.invars, *e.outvars)))
            for e in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )
