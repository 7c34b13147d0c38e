"""The standard form of a model, with each derivative from its best source.

That source is the user's own function if there is one, then JAX or differences as asked.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from nlpkit._model import differences
from nlpkit._model.form import Linearization, Pullback, StandardForm
from nlpkit._model.model import Data, Model

_PARTS = ("objective", "blc", "nlc", "comparisons")
_USER_DERIVATIVE = {"objective": "gradient", "nlc": "jacnlc"}

_PARTLY_DEFINED = {"acos", "asin", "div", "log", "log1p", "pow", "rsqrt", "sqrt"}
_FEW_VARIABLES = 16  # up to here, a Hessian by forward mode alone is still cheap

SCHEMES = ("exact", "forward", "central")


def check_scheme(scheme: str) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f'derivatives must be "exact", "forward" or "central", not {scheme!r}.')


def check_differentiable(model: Model, scheme: str | None) -> None:
    """Refuse exact derivatives of a black box that came without its own."""
    for part, own in _USER_DERIVATIVE.items():
        traced = model.functions.get(part)
        if scheme == "exact" and traced and traced.failure and own not in model.functions:
            name = f"the objective ({model.sense})" if part == "objective" else part
            raise TypeError(
                f"JAX cannot trace {name}, so it has no exact derivatives "
                f"({type(traced.failure).__name__}). Write it in jax.numpy, with jnp.where in "
                "place of `if`; or keep it as it is and solve with "
                'method=nk.SQP(derivatives="central"), or "forward", or with nk.COBYLA().'
            ) from traced.failure


def standard_form(model: Model, data: Data, scheme: str | None) -> StandardForm:
    derivatives = _Derivatives(model, data, scheme or "exact")
    lo, hi = model.limits(data)
    per_variable = differences.EVALUATIONS.get(derivatives.scheme, 0) * bool(derivatives.derived)
    return StandardForm(
        lower=jnp.asarray(data.linear.lower),
        upper=jnp.asarray(data.linear.upper),
        lo=lo,
        hi=hi,
        linear=jnp.asarray(data.linear.coefficients),
        values=derivatives.values,
        linearize=derivatives.linearize,
        pullback=derivatives.pullback,
        hessian=derivatives.hessian,
        has_hessian=derivatives.has_hessian,
        black_box=model.host.in_use,
        eps=model.eps,
        linearize_cost=per_variable * model.layout.variables.n,
        # Differences of order k are accurate to eps ** (k / (k + 1)), and cost k evaluations.
        jacobian_eps=model.eps ** (per_variable / (per_variable + 1) if per_variable else 1),
        as_tree=model.layout.variables.unflatten,
    )


class _Derivatives:
    def __init__(self, model: Model, data: Data, scheme: str) -> None:
        self.model, self.data, self.scheme = model, data, scheme
        self.own = {part: own for part, own in _USER_DERIVATIVE.items() if own in model.functions}
        # The parts whose derivatives are ours to find.
        self.derived = [p for p in _PARTS if p not in self.own and model.nodes([p])]
        primitives = model.graph.primitives(model.nodes(self.derived))
        self.can_forward = "custom_vjp_call" not in primitives
        # Reverse mode turns a NaN in the unused branch of a `where` into a NaN gradient.
        guarded = "select_n" in primitives and bool(primitives & _PARTLY_DEFINED)
        guarded &= model.layout.variables.n <= _FEW_VARIABLES and self.can_forward
        self.can_reverse = "while" not in primitives and not guarded

    def values(self, x: Array) -> tuple[Array, Array]:
        stacked = self._stacked(_PARTS)(x)
        return stacked[0], _residual(stacked)

    def linearize(self, x: Array, size: Array) -> Linearization:
        model, linear = self.model, self.data.linear
        found = model.evaluate((*_PARTS, *self.own.values()), x, self.data)
        jacobians = {part: found[own] for part, own in self.own.items()}
        jacobians["blc"] = linear.coefficients
        amplification = truncation = jnp.zeros_like(x)
        if self.scheme == "exact":
            jacobians |= self._exact(x, found)
        elif self.derived:
            value = jnp.concatenate([found[part] for part in self.derived])
            matrix, amplification, truncation = differences.difference(
                self._stacked(self.derived),
                x,
                value,
                size,
                (linear.lower, linear.upper),
                self.scheme,
                model.eps,
            )
            jacobians |= _split(matrix, self.derived, found)
        values = jnp.concatenate([found[part] for part in _PARTS])
        rows = jnp.concatenate([jacobians[part] for part in _PARTS[1:] if part in jacobians])
        gradient = jacobians["objective"][0]
        return Linearization(
            values[0], gradient, _residual(values), rows, amplification, truncation
        )

    def pullback(self, x: Array) -> tuple[Array, Array, Pullback]:
        parts = [*self.derived, "blc"]
        function = self._stacked(parts)
        if self.can_reverse:
            value, vjp = jax.vjp(function, x)
            back = lambda weights: vjp(weights)[0]
        else:
            value = function(x)
            back = lambda weights: jax.jacfwd(lambda x: weights @ function(x))(x)
        found = self.model.evaluate((*self.own, *self.own.values()), x, self.data)
        sizes = jax.eval_shape(lambda x: self.model.evaluate(_PARTS, x, self.data), x)
        found |= _split(value, parts, sizes)

        def gradient(w: Array, y: Array) -> Array:
            weights = _split(jnp.append(w, -y).astype(x.dtype), _PARTS, sizes)
            total = back(jnp.concatenate([weights[part] for part in parts]))
            return sum((weights[part] @ found[own] for part, own in self.own.items()), total)

        stacked = jnp.concatenate([found[part] for part in _PARTS if part in found])
        return stacked[0], _residual(stacked), gradient

    def hessian(self, x: Array, w: Array, y: Array) -> Array:
        return jax.jacfwd(lambda x: self.pullback(x)[2](w, y))(x)

    def has_hessian(self) -> bool:
        if self.scheme != "exact" or self.model.host.in_use:
            return False
        nodes = self.model.nodes([*self.derived, *self.own.values()])
        if not self.model.graph.primitives(nodes) & _MAY_LACK_SECOND_DERIVATIVES:
            return True
        x, y = self.data.linear.lower, self.model.limits(self.data)[0]
        try:
            jax.eval_shape(self.hessian, x, x[0], y)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True

    def _exact(self, x: Array, found: dict[str, Array]) -> dict[str, Array]:
        """A pass costs about as much in either mode, so take the mode with far fewer passes."""
        jacobians: dict[str, Array] = {}
        for parts in (["objective"], ["nlc", "comparisons"]):
            parts = [part for part in parts if part in self.derived]
            if parts:
                is_wide = 2 * sum(found[part].size for part in parts) <= x.size
                reverse = not self.can_forward or (self.can_reverse and is_wide)
                matrix = (jax.jacrev if reverse else jax.jacfwd)(self._stacked(parts))(x)
                jacobians |= _split(matrix, parts, found)
        return jacobians

    def _stacked(self, parts: Sequence[str]) -> Callable[[Array], Array]:
        return lambda x: jnp.concatenate(list(self.model.evaluate(parts, x, self.data).values()))


# With these primitives, the only way to know whether there is a Hessian is to try for it.
_MAY_LACK_SECOND_DERIVATIVES = {
    *("custom_jvp_call", "custom_vjp_call", "custom_linear_solve", "ffi_call", "pure_callback"),
    *("eig", "igamma", "igammac", "regularized_incomplete_beta"),
}


def _residual(stacked: Array) -> Array:
    # XLA miscompiles an empty slice of a concatenation, and under vmap it aborts the process.
    return stacked[1:] if len(stacked) > 1 else jnp.zeros(0, stacked.dtype)


def _split(stacked: Array, parts: Sequence[str], like: dict[str, Array]) -> dict[str, Array]:
    """Undo the stacking of `parts` along the first axis."""
    pieces, start = {}, 0
    for part in parts:
        pieces[part] = stacked[start : (start := start + like[part].size)]
    return pieces
