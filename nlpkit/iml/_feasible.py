"""`nlpfea`, and the repair of a start that violates `blc`."""

from typing import Any

import numpy as np

from nlpkit._model.blc import Linear, as_blc, split_blc
from nlpkit._model.labels import check_vectors
from nlpkit.iml._inputs import Settings, read_blc, read_start
from nlpkit.iml._printing import LOG

_LCEPS = 1e-8
_LCSING = 1e-10
_ROUNDING = 1e3 * np.finfo(float).eps
_WIDEST = 1e10  # programs write 1e30 for no bound, and a tenth of the way to that is no start


def nlpfea(x0: Any, blc: Any, par: Any = None) -> np.ndarray:
    """Find a point near `x0` that satisfies the bounds and linear rows of `blc`.

    A feasible `x0` is returned as it is. Otherwise each variable on or outside a bound is moved
    well inside it, and the result is projected onto the region.

    Args:
        x0: The point: a number, a row or a column.
        blc: The matrix of bounds and linear rows, or the text of its literal.
        par: LCEPS, by which a row `a @ x = b` may be missed relative to `abs(b) + 1` (1e-8), and
            LCSING, the angle below which rows count as dependent (1e-10).

    Returns:
        A 1-D array, which is all NaN if the region is empty.

    Example:
        ```python
        xr = nk.iml.nlpfea([-17, -61], "{2 -50 . ., 50 50 . ., 10 -1 1 10}")
        assert abs(xr - [6.8, -40]).max() < 1e-12
        ```
    """
    start = read_start(x0)
    check_vectors({"x0": x0}, blc)
    n, settings = start.size, Settings("par", par, ("LCEPS", "LCSING"))
    tolerances = settings.size(1) or _LCEPS, settings.size(2) or _LCSING
    settings.warn_of_the_rest("nlpfea takes only LCEPS and LCSING")
    cells = read_blc(blc, n)
    fits = cells.shape[1] == (n if len(cells) <= 2 else n + 2)
    if fits and len(cells) > 1 and (crossed := np.flatnonzero(cells[0, :n] > cells[1, :n])).size:
        LOG.warning(
            "nlpfea: in column %d of blc the lower bound exceeds the upper.", crossed[0] + 1
        )
        return np.full(n, np.nan)
    point = repair(start, split_blc(as_blc(cells), n), *tolerances)
    if point is None:
        LOG.warning("nlpfea: no point satisfies the bounds and linear rows of blc together.")
    return np.full(n, np.nan) if point is None else point


def repair(
    x: np.ndarray, linear: Linear, lceps: float = _LCEPS, lcsing: float = _LCSING
) -> np.ndarray | None:
    """x if it is feasible, a feasible point otherwise, and None if there is none."""
    lower, upper = linear.lower, linear.upper
    if not len(linear.lo) and (lower < np.inf).all() and (upper > -np.inf).all():
        return x if ((lower <= x) & (x <= upper)).all() else _inside(x, lower, upper)
    both = np.vstack([linear.coefficients, np.eye(x.size)])
    rows = np.vstack([both, -both])
    limits = np.concatenate([linear.lo, linear.lower, -linear.hi, -linear.upper])
    if (limits == np.inf).any():
        return None
    rows, limits = rows[limits > -np.inf], limits[limits > -np.inf]
    allowed = lceps * (np.abs(limits) + 1)
    # Bounds are exact: one of 1e-10 is there to keep a logarithm's argument positive.
    if (rows @ x >= limits - allowed).all() and ((linear.lower <= x) & (x <= linear.upper)).all():
        return x
    point = _project(_inside(x, linear.lower, linear.upper), rows, limits, allowed, lcsing)
    return None if point is None else np.clip(point, linear.lower, linear.upper)


def _inside(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """PROC NLP's rule for a start, which does not clip: models are often undefined on a bound.

    With the projection, it gives the points that SAS prints for its NLPFEA and Betts examples.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        width = upper - lower
        moved = np.select(
            [width < 4, width < _WIDEST, x <= lower],
            [lower + width / 2, lower + width / 10, lower + np.maximum(1, lower / 10)],
            upper - np.maximum(1, upper / 10),
        )
    return np.where((x <= lower) | (x >= upper), moved, x)


def _project(
    x: np.ndarray, rows: np.ndarray, limits: np.ndarray, allowed: np.ndarray, singular: float
) -> np.ndarray | None:
    """The nearest point to x with `rows @ x >= limits`, or None if there is none.

    Its multipliers are, up to a factor, the solution of a non-negative least-squares problem, so
    that tells which rows it lies on. It is then found from those rows, to full accuracy.

    Args:
        allowed: How much each row may be violated if it conflicts with the others.
        singular: A row that is within this angle of the others depends on them.
    """
    from scipy.optimize import nnls  # slow to import, and seldom needed

    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, 1)
    rows, limits, allowed = rows / lengths[:, None], limits / lengths, allowed / lengths
    for share in (0, *np.geomspace(1e-6, 1, 11)):  # rows that conflict yield as little as will do
        wanted = limits - share * allowed
        gaps = wanted - rows @ x
        if gaps.max(initial=0) <= 0:
            return x
        system = np.vstack([rows.T, gaps / gaps.max()])
        system /= np.linalg.norm(system, axis=0).clip(1)
        system *= gaps > -gaps.max() / _ROUNDING  # a limit such as 1e30 stands for none
        held = nnls(system, np.arange(x.size + 1) == x.size, maxiter=50 * len(rows))[0] > 0
        point = x
        for _ in range(2):  # the second pass mends the rounding of a long step
            point = point + np.linalg.lstsq(rows[held], (wanted - rows @ point)[held], singular)[0]
        noise = _ROUNDING * (np.linalg.norm(point) * (rows != 0).any(axis=1) + np.abs(limits))
        if (wanted - rows @ point <= np.minimum(noise, allowed + noise / 100)).all():
            return point
    return None
