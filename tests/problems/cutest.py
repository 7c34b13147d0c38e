"""CUTEst problems, from the sif2jax package."""

import functools
import importlib
import importlib.util
import re
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from tests.problems.case import FEASIBLE, STATIONARY, Case

_GROUPS = ("_constrained_minimisation", "_quadratic_problems")
_TABLE = Path(__file__).with_suffix(".tsv").read_text().splitlines()
_ROWS = [line.split("\t") for line in _TABLE if line[0] != "#"][1:]
SIZE = {name: int(n) for name, n, _ in _ROWS}
BEST = {name: float(best) for name, _, best in _ROWS}


@functools.cache
def _modules():
    """Where each problem lives. Importing all of sif2jax takes a minute, so skip its __init__s."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for parts in [(), ("cutest",), *[("cutest", group) for group in _GROUPS]]:
        package = types.ModuleType(".".join(("sif2jax", *parts)))
        package.__path__ = [str(root.joinpath(*parts))]
        sys.modules.setdefault(package.__name__, package)
    found = {}
    for group in _GROUPS:
        listing = (root / "cutest" / group / "__init__.py").read_text()
        for module, names in re.findall(r"^from \.(\w+) import (\([^)]*\)|.*)", listing, re.M):
            for name in re.findall(r"^[^#\n]*?(\w+) as \1", names, re.M):
                found[name] = f"sif2jax.cutest.{group}.{module}"
    return found


def load(name):
    problem = getattr(importlib.import_module(_modules()[name]), name)()
    x0, args = np.asarray(problem.y0, float), problem.args
    lower, upper = (np.asarray(b, float) for b in problem.bounds or (-np.inf, np.inf))

    def side(k):
        rows = lambda x: ravel_pytree(problem.constraint(x)[k])[0]
        return rows if jax.eval_shape(rows, x0).size else None

    objective = lambda x: jnp.reshape(problem.objective(x, args), ())
    expect = "unbounded" if np.isinf(BEST[name]) else "optimal"
    return Case(name, objective, x0, lower, upper, side(0), side(1), expect, BEST[name])


def is_solved(case, x):
    """Feasible, and either a KKT point or as good as the best known value."""
    f, violation, kkt = case.measure(x)
    as_good = f <= case.f + 1e-6 * max(1, abs(case.f))
    return bool(np.isfinite(f) and violation <= FEASIBLE and (kkt <= STATIONARY or as_good))
