"""The nearest point of a polyhedron, on the host, so that repairing a start compiles nothing."""

import numpy as np

_PIVOTS_PER_ROW = 50  # far more than the method needs; only rounding could make it cycle
_ROUNDING = 100 * np.finfo(float).eps


def project(
    x: np.ndarray, rows: np.ndarray, limits: np.ndarray, allowed: np.ndarray, singular: float
) -> np.ndarray | None:
    """The nearest point to x with `rows @ x >= limits`, or None if there is none.

    This is Goldfarb and Idnani's dual method (Math. Programming 27, 1983) with an identity
    Hessian. It takes in one violated row at a time, and drops those that stop pushing.

    Args:
        allowed: How much each row may be violated if it conflicts with the others.
        singular: A row that is within this angle of the active ones depends on them.
    """
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, 1)
    rows, limits, allowed = rows / lengths[:, None], limits / lengths, allowed / lengths
    active: list[int] = []
    multipliers = np.zeros(len(rows))
    excused = np.zeros(len(rows))  # violations that nothing can mend and that are allowed
    entering = None
    for _ in range(_PIVOTS_PER_ROW * len(rows) + 1):
        violations = limits - rows @ x
        if entering is None:
            noise = _ROUNDING * (np.abs(rows) @ np.abs(x) + np.abs(limits))
            excess = violations - np.maximum(noise, excused)
            excess[active] = 0
            if excess.max(initial=0) <= 0:
                return x
            entering = int(np.argmax(excess))

        basis, triangle = np.linalg.qr(rows[active].T)
        along = basis.T @ rows[entering]
        direction = rows[entering] - basis @ along
        direction -= basis @ (basis.T @ direction)  # once more, for a nearly dependent row
        shift = np.linalg.solve(triangle, along)
        is_dependent = np.linalg.norm(direction) <= singular
        if is_dependent and violations[entering] <= allowed[entering] and not multipliers[entering]:
            excused[entering], entering = allowed[entering], None
            continue
        to_satisfy = np.inf if is_dependent else violations[entering] / (direction @ direction)
        yields = shift > _ROUNDING * np.abs(shift).max(initial=1)
        to_release = np.where(yields, multipliers[active] / np.where(yields, shift, 1), np.inf)
        step = min(to_satisfy, to_release.min(initial=np.inf))
        if np.isinf(step):
            return None
        x = x if is_dependent else x + step * direction
        multipliers[active] -= step * shift
        multipliers[entering] += step
        if step == to_satisfy:
            active.append(entering)
            entering = None
        else:
            multipliers[active.pop(int(np.argmin(to_release)))] = 0
    return None
