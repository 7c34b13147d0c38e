"""Problems with kinks: how many are right, and what the handling of kinks costs.

python -m tests.benchmarks.kinks accuracy [SEEDS]   # against CVXPY, in both precisions
python -m tests.benchmarks.kinks first              # a first answer, far from any kink
    python -m tests.benchmarks.kinks batch              # a batch of the same
python -m tests.benchmarks.kinks large              # 2,000 kinks
"""

import contextlib
import statistics
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk
from nlpkit._model import kinks
from tests import tiers
from tests.problems.kinked import LIFTED, OTHERS

# The largest error in the objective, relative to it or to 1, and the largest violation.
RIGHT = {64: (1e-6, 1e-6), 32: (1e-5, 1e-5)}


def accuracy(seeds=3):
    for bits, (most, violation) in RIGHT.items():
        for title, family in (("lifted", LIFTED), ("others", OTHERS)):
            right, false, worst = 0, 0, 0.0
            for name, seed in ((name, seed) for name in family for seed in range(int(seeds))):
                case = family[name](np.random.default_rng(seed))
                with jax.enable_x64(bits == 64), tiers.only("interpreted"):
                    result = nk.solve(case.problem(), case.x0, method=case.method)
                least, success = case.least(), bool(result.success)
                error = abs(float(result.objective) - least) / max(abs(least), 1)
                is_right = error <= most and float(result.violation) <= violation
                right, false = right + (success and is_right), false + (success and not is_right)
                worst = max(worst, error * success)
                if not (success and is_right):
                    print(f"  {name}, seed {seed}: {result.status}, error {error:.0e}", flush=True)
            count = len(family) * int(seeds)
            print(f"float{bits} {title}: {right}/{count} right, {false} false, worst {worst:.0e}")


def _seconds(function):
    began = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - began


def _chain(term):
    """Rosenbrock's function in a ball, with a term whose kink is far from the answer."""

    def objective(x, p):
        return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (p - x[:-1]) ** 2) + 0.1 * term(x)

    return nk.Problem(minimize=objective, subject_to=lambda x, p: x @ x <= 3)


TERMS = {
    "no kink": lambda x: x.sum(),
    "one maximum": lambda x: jnp.maximum(x.sum(), -9),
    "abs of every variable": lambda x: abs(x + 5).sum(),
    "a 2-norm": lambda x: jnp.linalg.norm(x + 5),
}


def _ratios(measure, runs):
    """For each model, CPU time beside that of the same model with its kinks ignored."""
    ignored = lambda: mock.patch.object(kinks, "unlifted", lambda model, data: kinks.Plan())
    for name, term in TERMS.items():
        problem, times = _chain(term), ([], [])
        for _ in range(1 + runs):  # the first fills JAX's own caches, or compiles
            for way, seconds in zip((contextlib.nullcontext, ignored), times, strict=True):
                with way():
                    seconds.append(measure(problem))
        ours, plain = (statistics.median(seconds[1:]) for seconds in times)
        print(f"{name:24}{ours / plain:.2f}", flush=True)


def first():
    def measure(problem):
        with tiers.only("interpreted"):  # which forgets the programs
            return _seconds(lambda: nk.solve(problem, np.full(6, 0.5), 1.0))

    _ratios(measure, 5)


def batch():
    params = np.linspace(0.8, 1.2, 2000)
    solve = lambda problem: nk.solve_batch(problem, np.full(6, 0.5), params, in_axes=(None, 0))
    _ratios(lambda problem: _seconds(lambda: solve(problem)), 7)


def large():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=20), 100) + 0.3 * rng.normal(size=2000)
    problem = nk.Problem(
        minimize=lambda x, p: jnp.sum((x - y) ** 2) / 2 + p * abs(jnp.diff(x)).sum()
    )
    first, again = (_seconds(lambda p=p: nk.solve(problem, y, p)) for p in (1.0, 2.0))
    result, x = nk.solve(problem, y, 2.0), cp.Variable(y.size)
    peer = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 2 * cp.tv(x)))
    least = peer.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    steps = np.abs(np.diff(result.x))
    print(
        f"{result.status} in {result.iterations} iterations, {first:.1f} s and then {again:.3f} s. "
        f"Error {abs(result.objective / least - 1):.0e}; {(steps < 1e-6).sum()} flat steps, the "
        f"largest {steps[steps < 1e-6].max():.0e}."
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"accuracy": accuracy, "first": first, "batch": batch, "large": large}[sys.argv[1]](
        *sys.argv[2:]
    )
