"""The fields of a covariance, and the sentences and tables that show them."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from nlpkit._methods.interface import Status
from nlpkit._model.layout import Layout
from nlpkit._output.message import member_name
from nlpkit._output.standing import is_known
from nlpkit._view import Table, View, count, listing, number, table_of_rows

_STRONG = 0.7  # a correlation from which one variable explains half of another's variance
_MOST_ROWS, _MOST_PAIRS, _MOST_NAMES = 30, 10, 6


class Reason(enum.IntEnum):
    """Why there are no errors."""

    NONE = 0
    FAILED = 1
    OTHER_DATA = 2
    NOT_FINITE = 3
    KINK = 4
    NO_FREEDOM = 5


class Hold(enum.IntEnum):
    """Why a variable's error is zero or infinite."""

    NONE = 0
    FIXED = 1
    LOWER = 2
    UPPER = 3
    ROWS = 4
    UNDETERMINED = 5


_NOTES = {
    Hold.NONE: "",
    Hold.FIXED: "fixed by its bounds",
    Hold.LOWER: "held at its lower bound",
    Hold.UPPER: "held at its upper bound",
    Hold.ROWS: "held by the active constraints",
    Hold.UNDETERMINED: "not determined by the data",
}
_WHY = {
    Reason.OTHER_DATA: "the objective is not that of the result. Pass the problem and the params "
    "that were solved.",
    Reason.NOT_FINITE: "a derivative is NaN or infinite at the answer. Solve a bootstrap instead.",
    Reason.KINK: "the answer lies on a kink or a cusp, or the objective is noisy, so derivatives "
    "say nothing of its uncertainty. Solve a bootstrap instead.",
    Reason.NO_FREEDOM: "the unmasked residuals are no more than the free directions, so "
    "nothing is left from which to estimate their scatter. Add data, or if the scatter is known, "
    "divide the residuals by it and give half their sum of squares as minimize=.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """`Covariance` describes the public ones."""

    matrix: Array
    standard_errors: Any
    correlations: Array
    degrees_of_freedom: Array
    _x: Array
    _deviation: Array  # of the residuals
    _holds: Array
    _active: Array  # of each row
    _reason: Array
    _status: Array
    _layout: Layout
    _readings: Any = None  # the residuals that count, unless stored by an earlier release


def covariance_view(found: Fields) -> View:
    if not _has_values(found):
        return View(headline(found))
    found = jax.tree.map(np.asarray, found)
    is_good = not (found._reason.any() or (found._holds == Hold.UNDETERMINED).any())
    if found._reason.ndim:
        return View(headline(found), [_summary(found)] if found._reason.size else [], is_good)
    return View(headline(found), [_estimates(found), _correlations(found)], is_good)


def headline(found: Fields) -> str:
    if not _has_values(found):
        return "A covariance that holds no values to read: it is being traced, or was mapped over."
    found = jax.tree.map(np.asarray, found)
    layout, is_batch = found._layout, found._reason.ndim > 0
    if is_batch:
        sentences = [f"Standard errors for {count((found._reason == 0).sum(), 'solve')}."]
    elif found._reason:
        sentences = []
    elif layout.fit:
        readings = layout.fit.size if found._readings is None else int(found._readings)
        sentences = [
            f"Standard errors from {count(readings, 'residual')}, with "
            f"{count(found.degrees_of_freedom, 'degree')} of freedom and a standard deviation of "
            f"{number(found._deviation, 4)}."
        ]
        if masked := layout.fit.size - readings:
            sentences.append(f"They leave out {count(masked, 'residual')} masked to zero.")
    else:
        kind = "log-likelihood" if layout.maximize else "negative log-likelihood"
        sentences = [f"Standard errors from the curvature of the objective, taken as a {kind}."]
    if found._reason.any():
        sentences.append(missing(found))
    if not is_batch and not found._reason and (rows := np.flatnonzero(found._active)).size:
        names = _names([f"'{layout.row_name(row)}'" for row in rows[:_MOST_NAMES]], rows.size)
        sentences.append(f"They assume that {names} stay{'s' * (rows.size == 1)} active.")
    is_loose = (found._holds == Hold.UNDETERMINED).reshape(-1, layout.variables.n)
    if (loose := np.flatnonzero(is_loose.any(axis=0))).size:
        names = _names([layout.variables.name(j) for j in loose[:_MOST_NAMES]], loose.size)
        where = f" in {count(is_loose.any(axis=1).sum(), 'solve')}" * is_batch
        sentences.append(
            f"The data do not determine {names}{where}. Fix a variable, add a constraint, or "
            "simplify the model."
        )
    return " ".join(sentences)


def missing(found: Fields) -> str:
    """Why some solve has no errors."""
    reasons, status = np.asarray(found._reason), np.asarray(found._status)
    first = int(np.argmax(reasons != Reason.NONE))
    ending = Status(status.flat[first]).name
    why = _WHY.get(
        Reason(reasons.flat[first]), f"the solve failed with {ending}. Its .message says why."
    )
    if not reasons.ndim:
        return f"No standard errors: {why}"
    return (
        f"No standard errors for {np.count_nonzero(reasons):,} of {count(reasons.size, 'solve')}. "
        f"The first is member {member_name(first, reasons.shape)}, where {why}"
    )


def _names(names: list[str], total: int) -> str:
    return listing(names + [f"{total - len(names):,} more"] * (total > len(names)))


def _has_values(found: Fields) -> bool:
    shape = (*np.shape(found._reason), found._layout.variables.n)
    return (
        all(map(is_known, (found._reason, found._holds, *jax.tree.leaves(found))))
        and found._reason.dtype == np.int8
        and found._holds.shape == shape
    )


def _errors(found: Fields) -> np.ndarray:
    """A row for each solve."""
    leaves = jax.tree.leaves(found.standard_errors)
    return np.hstack([leaf.reshape(found._reason.size, -1) for leaf in leaves])


def _shown(is_noted: np.ndarray) -> tuple[np.ndarray, str]:
    """The variables to list: if there are too many, half are those with a note."""
    if (n := len(is_noted)) <= _MOST_ROWS:
        return np.arange(n), ""
    noted = np.flatnonzero(is_noted)[: _MOST_ROWS // 2]
    shown = np.union1d(noted, np.setdiff1d(np.arange(n), noted)[: _MOST_ROWS - len(noted)])
    return shown, f"... {len(shown)} of {n:,} variables shown"


def _estimates(found: Fields) -> Table:
    name, (errors,), holds = found._layout.variables.name, _errors(found), np.asarray(found._holds)
    shown, note = _shown(holds != Hold.NONE)
    rows = [
        (name(j), _estimate(found._x[j], errors[j]), number(errors[j], 3), _NOTES[Hold(holds[j])])
        for j in shown
    ]
    headings = ("variable", "estimate", "standard error", "note")
    return table_of_rows(headings, rows, ("variable", "note"), note)


def _estimate(value: Any, error: Any) -> str:
    """With the digits that its error calls for, as far as the precision has them."""
    needed = np.log10(abs(value) / error) + 3 if value and 0 < error < np.inf else 0
    return number(value, int(np.clip(needed, 6, np.finfo(value.dtype).precision + 1)))


def _correlations(found: Fields) -> Table:
    name, values = found._layout.variables.name, np.triu(np.nan_to_num(found.correlations), 1)
    pairs = np.argwhere(abs(values) >= _STRONG)
    pairs = pairs[np.argsort(-abs(values[*pairs.T]), kind="stable")]
    rows = [(name(i), name(j), f"{values[i, j]:.4f}") for i, j in pairs[:_MOST_PAIRS]]
    note = f"... the strongest {len(rows)} of {len(pairs):,} pairs" * (len(rows) < len(pairs))
    return table_of_rows(("variable", "with", "correlation"), rows, ("variable", "with"), note)


def _summary(found: Fields) -> Table:
    variables, is_valid = found._layout.variables, found._reason.ravel() == Reason.NONE
    x, holds = (a.reshape(-1, variables.n)[is_valid] for a in (found._x, found._holds))
    errors, (shown, note) = _errors(found)[is_valid], _shown(np.asarray(holds.any(axis=0)))

    def row(j: int) -> tuple[str, ...]:
        counts = np.bincount(holds[:, j])
        notes = [f"{_NOTES[Hold(k)]} in {n:,}" for k, n in enumerate(counts) if k and n]
        medians = number(np.median(x[:, j])), number(np.median(errors[:, j]), 3)
        return variables.name(j), *medians, "; ".join(notes)

    headings = ("variable", "median estimate", "median standard error", "note")
    rows = [row(j) for j in shown] if is_valid.any() else []
    return table_of_rows(headings, rows, ("variable", "note"), note)
