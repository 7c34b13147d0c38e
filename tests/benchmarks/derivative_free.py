"""A batch of a small problem: `nk.COBYLA` beside NLopt's COBYLA with jitted functions.

    python tests/benchmarks/derivative_free.py [--size 2000] [--nlopt-size 200]

The problem is number 71 of Hock & Schittkowski, with the limits of both constraints drawn for each
member. An answer counts only if NumPy finds it feasible to 1e-5, and within 1e-4 of the value that
SciPy's SLSQP reaches. Compilation is left out of both times. NLopt runs on one core, so its rate
is also given as if it scaled perfectly to all of them.
"""

import argparse
import os
import time

import jax
import nlopt
import numpy as np
from scipy.optimize import minimize

import nlpkit as nk

START = np.array([1.0, 5.0, 5.0, 1.0])
LOWER, UPPER = 1.0, 5.0


def objective(x, p=None):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def sphere(x, p):
    return x @ x - p[0]


def product(x, p):
    return x.prod() - p[1]


def reference(p):
    constraints = [
        {"type": "eq", "fun": sphere, "args": (p,)},
        {"type": "ineq", "fun": product, "args": (p,)},
    ]
    bounds = [(LOWER, UPPER)] * 4
    return minimize(
        objective, START, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-9
    ).fun


def is_right(x, p, best):
    violation = max(abs(sphere(x, p)), -product(x, p), LOWER - x.min(), x.max() - UPPER)
    return violation <= 1e-5 and objective(x) <= best + 1e-4 * abs(best)


def nlpkit_solver():
    problem = nk.Problem(
        minimize=objective,
        subject_to=lambda x, p: [sphere(x, p) == 0, product(x, p) >= 0],
        lower=LOWER,
        upper=UPPER,
    )

    def solve(params):
        result = nk.solve_batch(problem, START, params, in_axes=(None, 0), method=nk.COBYLA())
        return np.asarray(result.x), np.asarray(result.evaluations)

    return solve


def nlopt_solver():
    f, equality, inequality = map(jax.jit, (objective, sphere, product))

    def solve_one(p):
        solver = nlopt.opt(nlopt.LN_COBYLA, 4)
        solver.set_min_objective(lambda x, _: float(f(x)))
        solver.add_equality_constraint(lambda x, _: float(equality(x, p)), 1e-8)
        solver.add_inequality_constraint(lambda x, _: -float(inequality(x, p)), 1e-8)
        solver.set_lower_bounds(LOWER)
        solver.set_upper_bounds(UPPER)
        solver.set_xtol_abs(1e-6)
        solver.set_maxeval(5000)
        try:
            return solver.optimize(START), solver.get_numevals()
        except nlopt.RoundoffLimited:
            return np.full(4, np.nan), solver.get_numevals()

    return lambda params: tuple(map(np.array, zip(*map(solve_one, params), strict=True)))


def measure(name, solve, params, best):
    """Print a line, and return the right answers a second in the fastest of three runs."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        points, evaluations = solve(params)
        seconds.append(time.perf_counter() - start)
    right = sum(map(is_right, points, params, best))
    rate = right / min(seconds[1:])
    print(
        f"{name:8}{right:6} of {len(params)} right, {rate:9,.0f} a second, median "
        f"{np.median(evaluations):.0f} evaluations, first call {seconds[0]:.1f} s"
    )
    return rate


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--nlopt-size", type=int, default=200)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    params = np.random.default_rng(0).uniform([36, 22], [44, 28], (args.size, 2))
    best = [reference(p) for p in params]
    ours = measure("nlpkit", nlpkit_solver(), params, best)
    theirs = measure("NLopt", nlopt_solver(), params[: args.nlopt_size], best)
    cores = os.cpu_count()
    print(
        f"nlpkit is {ours / theirs:.1f} times as fast, or {ours / theirs / cores:.1f} times "
        f"with NLopt on all {cores} cores."
    )


if __name__ == "__main__":
    main()
