"""What a gradient adds to a solve, and what the rule costs a solve that nobody differentiates.

    python tests/benchmarks/gradient_cost.py

"objective" is value and gradient of the optimal objective, and "x" of a function of the solution,
each as a multiple of the time of the solve alone. All are compiled with `jax.jit`.
"""

import functools
import time
import timeit
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import nlpkit as nk

jax.config.update("jax_enable_x64", True)


def hs71():
    problem = nk.Problem(
        minimize=lambda x, p: x[0] * x[3] * x[:3].sum() + x[2],
        subject_to=lambda x, p: [x.prod() >= p[0], x @ x == p[1]],
        lower=1,
        upper=5,
    )
    return problem, np.array([1.0, 5, 5, 1]), np.array([25.0, 40]), nk.SQP()


def portfolio(n=30):
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(0, 0.1, (n, 4)), rng.uniform(0.1, 0.3, n)
    covariance = loadings @ loadings.T + np.diag(own**2)
    problem = nk.Problem(
        maximize=lambda w, returns: returns @ w,
        subject_to=lambda w, returns: [w.sum() == 1, w @ covariance @ w <= 0.07**2],
        lower=0,
        upper=0.2,
    )
    return problem, np.full(n, 1 / n), rng.normal(0.08, 0.03, n), nk.SQP()


def chain(n=1000):
    rng = np.random.default_rng(0)
    weight = rng.uniform(1, 10, n)
    problem = nk.Problem(
        minimize=lambda x, target: weight @ (x - target) ** 2,
        subject_to=lambda x, target: x**2 + jnp.roll(x, 1) ** 2 <= 2,
    )
    return problem, np.zeros(n), rng.normal(size=n), nk.AugmentedLagrangian()


def loss(case, read, params):
    problem, x0, _, method = case
    return read(nk.solve(problem, x0, params, method=method))


def objective(result):
    return result.objective


def of_x(result):
    return jnp.sin(result.x).sum()


def compiled(function, params):
    began = time.perf_counter()
    program = jax.jit(function).lower(params).compile()
    return functools.partial(program, jnp.asarray(params)), time.perf_counter() - began


def seconds(programs):
    """The best of several rounds, taken in turn so that a busy spell hurts all alike."""
    timers = [timeit.Timer(lambda run=run: jax.block_until_ready(run())) for run in programs]
    for run in programs:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run()))
    count = max(1, int(0.05 / timers[0].timeit(1)))
    return np.min([[timer.timeit(count) / count for timer in timers] for _ in range(5)], axis=0)


def main():
    print("problem    method               solve ms objective      x")
    for make in (hs71, portfolio, chain):
        case = make()
        functions = [functools.partial(loss, case, read) for read in (objective, of_x)]
        functions = [functions[1], *map(jax.value_and_grad, functions)]
        alone, *both = seconds([compiled(function, case[2])[0] for function in functions])
        row = make.__name__, type(case[3]).__name__, 1e3 * alone, *(t / alone for t in both)
        print("{:10} {:19} {:9.3f} {:9.2f} {:6.2f}".format(*row), flush=True)

    plain = lambda case: compiled(functools.partial(loss, case, of_x), case[2])
    with_rule = plain(hs71())
    with mock.patch("nlpkit._drivers.solve.with_derivatives", lambda *arguments: arguments[-1]):
        without = plain(hs71())
    print("\nhs71, not differentiated  compile s  solve ms")
    times = seconds([with_rule[0], without[0]])
    print(f"with the rule             {with_rule[1]:9.2f} {1e3 * times[0]:9.3f}")
    print(f"without it                {without[1]:9.2f} {1e3 * times[1]:9.3f}")


if __name__ == "__main__":
    main()
