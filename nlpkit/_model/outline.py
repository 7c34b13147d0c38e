"""The view of a `Problem`. With no start to trace it from, it shows what the user wrote."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nlpkit._model.arrays import float_array, is_nested_numbers, is_traced
from nlpkit._model.blc import split_blc
from nlpkit._model.source import describe, describe_entries
from nlpkit._view import View, number, numbers, table_of_rows

if TYPE_CHECKING:
    from nlpkit._model.problem import Problem

_MOST_ROWS = 12  # of each kind
_MOST_TERMS = 6

Rows = Iterator[tuple[str, str]]


def problem_view(problem: "Problem") -> View:
    sense = "minimize" if problem.maximize is None else "maximize"
    parts = [
        _constraints(problem.subject_to, ""),
        _blc(problem.blc),
        _nlc(problem),
        _bounds("lower", problem.lower, -np.inf),
        _bounds("upper", problem.upper, np.inf),
    ]
    rows = [(sense, describe(getattr(problem, sense)))]
    for part in parts:
        rows += itertools.islice(part, _MOST_ROWS)
        rows += [("...", "and more") for _ in itertools.islice(part, 1)]
    for name in ("gradient", "jacnlc"):
        if (function := getattr(problem, name)) is not None:
            rows.append((name, describe(function)))
    headings = ("part", "as written")
    return View("Problem", [table_of_rows(headings, rows, words=headings)])


def _constraints(constraints: Any, name: str) -> Rows:
    def inner(key: str) -> str:
        if key.startswith("["):
            return (name or "subject_to") + key
        return f"{name}.{key}" if name else key

    if isinstance(constraints, Mapping):
        for key, item in constraints.items():
            yield from _constraints(item, inner(str(key)))
    elif isinstance(constraints, tuple):
        for k, item in enumerate(constraints):
            yield from _constraints(item, inner(f"[{k}]"))
    elif constraints is not None:
        if entries := describe_entries(constraints):
            yield from ((inner(key), text) for key, text in entries.items())
        else:
            yield name or "subject_to", describe(constraints)


def _nlc(problem: "Problem") -> Rows:
    if problem.nlc is not None:
        rule = f"the first {problem.nec} == 0, any others >= 0"
        yield "nlc", describe(problem.nlc)
        yield "", rule if problem.nec else "every entry >= 0"


def _bounds(name: str, bound: Any, absent: float) -> Rows:
    def is_array(node: Any) -> bool:
        if isinstance(node, list | tuple):
            return is_nested_numbers([0 if item is None else item for item in node])
        return False

    for path, leaf in jax.tree.leaves_with_path(bound, is_leaf=is_array):
        yield name + jax.tree_util.keystr(path), _values(leaf, absent)


def _values(leaf: Any, missing: float) -> str:
    if is_traced(leaf):
        return "traced"
    try:
        array = float_array(leaf, missing)
    except (TypeError, ValueError):  # JAX puts placeholders in a pytree's leaves
        return repr(leaf)
    if array.ndim == 0:
        return number(array)
    exact = array.ndim == 1 and array.size <= _MOST_TERMS
    return numbers(array.ravel(), _MOST_TERMS) + ("" if exact else f", shape {array.shape}")


def _blc(blc: Any) -> Rows:
    if blc is None:
        return
    if is_traced(blc) or not isinstance(blc, np.ndarray | jax.Array) or blc.ndim != 2:
        yield "blc", _values(blc, np.nan)
        return
    linear = split_blc(np.asarray(blc), blc.shape[1] - 2 * (len(blc) > 2))
    for name, bound in (("lower", linear.lower), ("upper", linear.upper)):
        if np.isfinite(bound).any():
            yield f"blc {name}", _values(bound, np.nan)
    for i, (row, lo, hi) in enumerate(zip(linear.coefficients, linear.lo, linear.hi, strict=True)):
        sign, limit = ("==", lo) if lo == hi else ("<=", hi) if lo == -np.inf else (">=", lo)
        yield f"blc[{i}]", f"{_sum(row)} {sign} {number(limit)}"


def _sum(coefficients: np.ndarray) -> str:
    """As in "4 x[0] - x[2]"."""
    used = np.flatnonzero(coefficients)
    text = ""
    for j in used[:_MOST_TERMS]:
        size = "" if abs(coefficients[j]) == 1 else f"{number(abs(coefficients[j]))} "
        text += f" {'-' if coefficients[j] < 0 else '+'} {size}x[{j}]"
    text = text[3:] if text.startswith(" + ") else "-" + text[3:] if text else "0"
    return text + " + ..." * (len(used) > _MOST_TERMS)
