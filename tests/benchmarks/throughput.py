"""Verified solves a second on four batch workloads, beside CasADi, Ipopt and SLSQP.

    python -m tests.benchmarks.throughput [WORKLOAD ...] [--solvers NAME ...]

"nlpkit" is `nk.solve_batch`, "vmap" is `jax.vmap` of `nk.solve`, and "jit" is `jax.jit` of that.
They run on whatever device JAX has. CasADi needs the `benchmark` extra and a C compiler.
"""

import argparse
import contextlib
import os
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

import nlpkit as nk
from tests.problems.case import FEASIBLE, STATIONARY, residuals
from tests.problems.workloads import WORKLOADS

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def nlpkit(w):
    """Each solver gives a function that solves the batch, and a factor for unused cores."""
    problem, x0, params = w.problem(), jnp.array(w.x0), jnp.array(w.params)
    return lambda: np.array(nk.solve_batch(problem, x0, params).x), 1


def vmap(w, transform=lambda function: function):
    problem, x0, params = w.problem(), jnp.array(w.x0), jnp.array(w.params)
    solve = transform(jax.vmap(lambda x0, p: nk.solve(problem, x0, p).x))
    return lambda: np.array(solve(x0, params)), 1


def jit(w):
    return vmap(w, jax.jit)


def compiled_to_c(w, plugin, options, count, cores):
    import casadi as ca

    x, p = ca.SX.sym("x", w.x0.shape[1]), ca.SX.sym("p", w.params.shape[1])
    f, eq, ineq = w.model(x, p, ca)
    options |= {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    options |= {"no_nlp_grad": True, "jit": True, "compiler": "shell"}
    options |= {"jit_options": {"flags": ["-O1", "-march=native"]}}
    solver = ca.nlpsol("s", plugin, {"x": x, "p": p, "f": f, "g": ca.vertcat(*eq, *ineq)}, options)
    many = solver.map(count, "thread", cores)
    inputs = {"x0": w.x0[:count].T, "p": w.params[:count].T, "lbx": w.lower, "ubx": w.upper}
    inputs |= {"lbg": np.zeros(len(eq + ineq)), "ubg": [0] * len(eq) + [np.inf] * len(ineq)}
    inputs = {name: ca.DM(value) for name, value in inputs.items()}
    return lambda: np.array(many(**inputs)["x"]).T, CORES / cores


def casadi(w):
    """Its SQP with DAQP and BFGS, the fastest of four settings on every workload."""
    options = {"qpsol": "daqp", "qpsol_options": {"error_on_fail": False}, "max_iter": 200}
    options |= {"hessian_approximation": "limited-memory", "lbfgs_memory": 50}
    options |= {"print_header": False, "print_iteration": False, "print_status": False}
    return compiled_to_c(w, "sqpmethod", options, len(w.x0), CORES)


def ipopt(w):
    """Its linear solver is not thread-safe, so it runs on one core and is credited with all."""
    options = {"ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0}}
    return compiled_to_c(w, "ipopt", options, min(len(w.x0) // 8, 256), 1)


def linearisation(w):
    """(x, p) -> values in the first column and the Jacobian in the rest; and the equalities."""
    flat = lambda x, p: jnp.hstack(w.arrays(x, p))
    table = lambda x, p: jnp.column_stack([flat(x, p), jax.jacrev(flat)(x, p)])
    return jax.jit(table), w.arrays(w.x0[0], w.params[0])[1].size


def slsqp(w):
    """On one core and credited with all. One jitted call gives every value and derivative."""
    table, equalities = linearisation(w)

    def solve(x0, p):
        last = {}

        def at(x):
            if last.get("x") != x.tobytes():
                last.update(x=x.tobytes(), table=np.asarray(table(x, p)))
            return last["table"]

        def constraint(kind, rows):
            return {"type": kind, "fun": lambda x: at(x)[rows, 0], "jac": lambda x: at(x)[rows, 1:]}

        constraints = [constraint("ineq", slice(1 + equalities, None))]
        constraints += [constraint("eq", slice(1, 1 + equalities))] * bool(equalities)
        return minimize(
            lambda x: (at(x)[0, 0], at(x)[0, 1:].copy()),
            x0,
            jac=True,
            method="SLSQP",
            constraints=constraints,
            bounds=Bounds(w.lower, w.upper),
            options={"ftol": 1e-12, "maxiter": 300},
        ).x

    return lambda: np.array(list(map(solve, w.x0[:128], w.params))), CORES


SOLVERS = {solver.__name__: solver for solver in (casadi, nlpkit, vmap, jit, ipopt, slsqp)}


def share_solved(w, xs, sample=200):
    table, equalities = linearisation(w)
    picks, good = np.linspace(0, len(xs) - 1, min(sample, len(xs))).astype(int), 0
    for k in picks:
        objective, eq, ineq = np.split(np.asarray(table(xs[k], w.params[k])), [1, 1 + equalities])
        pairs = [(rows[:, 0], rows[:, 1:]) for rows in (eq, ineq)]
        violation, kkt = residuals(xs[k], w.lower, w.upper, objective[0, 1:], *pairs)
        good += violation <= FEASIBLE and kkt <= STATIONARY
    return good / len(picks)


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def measure(w, solver):
    """(verified solves a second, share solved, seconds to the first answer)."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):  # for CasADi's C
        (run, credit), setup = timed(lambda: solver(w))
        xs, first = timed(run)
        seconds = np.median([timed(run)[1] for _ in range(3)])
        run = None  # CasADi removes its files when the solver goes
    share = share_solved(w, xs)
    return credit * share * len(xs) / seconds, share, setup + first


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {CORES} cores")
    for name in arguments.workloads:
        workload, rates = WORKLOADS[name](), {}
        for solver in arguments.solvers:
            rates[solver], share, first = measure(workload, SOLVERS[solver])
            ratio = (
                f" ({rates[solver] / rates['casadi']:.2f} x CasADi)" if "casadi" in rates else ""
            )
            print(
                f"{name:10}{solver:8}{rates[solver]:9,.0f} solves/s{ratio}, {share:.1%} solved, "
                f"first answer {first:.1f} s",
                flush=True,
            )
