"""Which of `minimize`'s arguments run over the same things, and so must agree in their labels.

SciPy's `Bounds` and `LinearConstraint` drop their labels when they are made.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from nlpkit._model.arrays import is_pandas
from nlpkit._model.labels import check_vectors


def check_labels(
    x0: Any, bounds: Any, constraints: Any, objective: Sequence[Any], args: tuple
) -> None:
    """`objective` is `fun` and `jac`, which take `args`."""
    paired = {"x0": x0, **_limits("bounds", bounds)}
    if is_pandas(bounds, "Series"):
        paired["bounds"] = bounds
    functions = [(function, args) for function in objective]
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    for k, item in enumerate(items):
        name = f"constraints[{k}]" if items is constraints else "constraints"
        parts = item if isinstance(item, Mapping) else getattr(item, "__dict__", {})
        own = parts.get("args", ())
        own = tuple(own) if isinstance(own, list | tuple) else ()
        functions += [(parts.get(role), own) for role in ("fun", "jac")]
        rows = _limits(name, item)
        matrix: Any = parts.get("A")
        if is_pandas(matrix, "DataFrame"):
            paired[f"{name}.A"], rows[f"{name}.A"] = matrix.iloc[0], matrix.iloc[:, 0]
        check_vectors(rows)
    check_vectors(paired, None, functions)


def _limits(name: str, item: Any) -> dict[str, Any]:
    return {f"{name}.{side}": getattr(item, side, None) for side in ("lb", "ub")}
