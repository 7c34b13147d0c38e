"""First differences on the host, for derivatives that are reported to the user."""

from collections.abc import Callable
from typing import Any

import numpy as np


def slopes(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    steps: np.ndarray,
    central: bool,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
) -> np.ndarray:
    """The Jacobian. Where one side is undefined or out of bounds, the other is used alone."""
    value = function(x).astype(float)

    def slope(j: int, step: float) -> np.ndarray:
        moved = x.copy()
        moved[j] += step
        if (moved < bounds[0]).any() or (moved > bounds[1]).any():
            return np.full_like(value, np.nan)
        return (function(moved) - value) / (moved[j] - x[j])

    def refined(j: int, step: float, rough: np.ndarray) -> np.ndarray:
        """A central step is too long for one side alone, so extrapolate to a step of zero."""
        if not np.isfinite(rough).any():
            return rough
        better = 2 * slope(j, step / 2) - rough
        return np.where(np.isfinite(better), better, rough)

    def column(j: int) -> np.ndarray:
        ahead = slope(j, steps[j])
        if not central and np.isfinite(ahead).all():
            return ahead
        behind = slope(j, -steps[j])
        if central and (np.isfinite(ahead) != np.isfinite(behind)).any():
            ahead_alone, behind_alone = refined(j, steps[j], ahead), refined(j, -steps[j], behind)
        else:
            ahead_alone, behind_alone = ahead, behind
        both = np.where(np.isfinite(behind), (ahead + behind) / 2, ahead_alone)
        return np.where(np.isfinite(ahead), both, behind_alone)

    with np.errstate(all="ignore"):
        return np.stack([column(j) for j in range(x.size)], axis=-1)
