"""nk.AugmentedLagrangian on large problems with known answers, beside SciPy's trust-constr.

    python tests/benchmarks/large.py [SIZE ...]

Each row is measured in a process of its own, so that the peak memory is that row's. The time of
nlpkit is the median of three solves, and leaves out compiling, which is shown apart. SciPy gets
exact sparse Jacobians and Hessians. The last lines time a loop that does nothing but stream 20
vectors, to show what this machine's caches alone do to the ratio between sizes.
"""

import functools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk

jax.config.update("jax_enable_x64", True)

SIZES = (100_000, 1_000_000)
PEER_SIZE, PEER_SECONDS = 1000, 10


def budget(n, rng):
    """One equality, and two thirds of the variables on a bound."""
    weight, free = rng.uniform(1, 10, n), rng.uniform(-1, 2, n)
    x = np.clip(free, 0, 1)
    problem = nk.Problem(
        minimize=objective, subject_to=lambda x, p: x.sum() == p["limit"], lower=0, upper=1
    )
    return problem, {"weight": weight, "target": free + 1 / weight, "limit": x.sum()}, x


def chain(n, rng):
    """A nonlinear inequality for each variable, tying it to its neighbour. A third are active."""
    weight, x = rng.uniform(1, 10, n), rng.uniform(0.8, 1.2, n)
    y = rng.uniform(0.5, 2, n) * (np.arange(n) % 6 < 2)
    limit = x**2 + np.roll(x, 1) ** 2 + (y == 0)
    problem = nk.Problem(
        minimize=objective, subject_to=lambda x, p: x**2 + jnp.roll(x, 1) ** 2 <= p["limit"]
    )
    target = x + 2 * x * (y + np.roll(y, -1)) / weight
    return problem, {"weight": weight, "target": target, "limit": limit}, x


def objective(x, p):
    return (p["weight"] * (x - p["target"]) ** 2).sum() / 2


def ours(make, n):
    problem, params, answer = make(n, np.random.default_rng(0))
    x0, began = np.full(n, 0.5), time.perf_counter()
    solve = jax.jit(lambda x0, p: nk.solve(problem, x0, p, method=nk.AugmentedLagrangian()))
    solve = solve.lower(x0, params).compile()
    compiled = time.perf_counter()
    result, seconds = median_of_three(lambda: solve(x0, params))
    status, error = nk.Status(int(result.status)).name, np.abs(result.x - answer).max()
    return "nlpkit", status, int(result.evaluations), error, compiled - began, seconds, peak()


def median_of_three(run):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return result, np.median(times)


def streaming(n):
    def loop(rows):
        step = lambda i, q: q - 1e-9 * (rows[i % 20] @ q) * rows[i % 20]
        return jax.lax.fori_loop(0, 1000, step, rows[0])

    rows = jnp.ones((20, n))
    return median_of_three(functools.partial(jax.jit(loop).lower(rows).compile(), rows))[1]


def trust_constr(make, n):
    from scipy import optimize, sparse

    _, p, answer = make(n, np.random.default_rng(0))
    if make is budget:
        rows = optimize.LinearConstraint(sparse.csr_array(np.ones((1, n))), p["limit"], p["limit"])
    else:
        pairs = sparse.csr_array(sparse.eye(n) + sparse.eye(n, k=-1) + sparse.eye(n, k=n - 1))
        rows = optimize.NonlinearConstraint(
            lambda x: pairs @ x**2,
            -np.inf,
            p["limit"],
            jac=lambda x: pairs @ sparse.diags(2 * x),
            hess=lambda x, y: sparse.diags(2 * pairs.T @ y),
        )
    began = time.perf_counter()
    result = optimize.minimize(
        lambda x: objective(x, p),
        np.full(n, 0.5),
        method="trust-constr",
        jac=lambda x: p["weight"] * (x - p["target"]),
        hess=lambda x: sparse.diags(p["weight"]),
        bounds=optimize.Bounds(0, 1) if make is budget else None,
        constraints=rows,
        callback=lambda *_: time.perf_counter() - began > PEER_SECONDS,
    )
    seconds = time.perf_counter() - began
    status = "success" if result.success else "out of time" if result.status == 3 else "failure"
    return "trust-constr", status, result.nfev, np.abs(result.x - answer).max(), 0, seconds, peak()


def peak():
    """Gigabytes. macOS counts in bytes, and Linux in kilobytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main():
    sizes = [int(size) for size in sys.argv[1:]] or SIZES
    print(
        "problem  variables solver       status      evaluations error in x compile s solve s   GB"
    )
    spawn = multiprocessing.get_context("spawn")
    for make in (budget, chain):
        for run, n in [(trust_constr, PEER_SIZE), *((ours, n) for n in (PEER_SIZE, *sizes))]:
            with ProcessPoolExecutor(1, mp_context=spawn) as pool:
                row = pool.submit(run, make, n).result()
            layout = "{:8} {:9,} {:12} {:11} {:11} {:10.0e} {:9.1f} {:7.2f} {:4.2f}"
            print(layout.format(make.__name__, n, *row), flush=True)
    for n in sizes:
        print(f"streaming {n:,} numbers: {streaming(n):.2f} s")


if __name__ == "__main__":
    main()
