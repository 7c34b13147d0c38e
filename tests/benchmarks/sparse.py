"""Repeated solves of sparse problems with default settings, beside Ipopt and Fatrop.

    python -m tests.benchmarks.sparse [PROBLEM[:SIZE[:BATCH]] ...] [--solvers SOLVER ...]

A PROBLEM is one of `SIZES`, or a network of PGLib such as case118_ieee. The solvers are nlpkit,
sqp, interior-point, ipopt and fatrop. The last two get CasADi's exact sparse derivatives, which
the suffix "-c" compiles to C. A batch runs on every core, except that Ipopt's MUMPS is not
thread-safe and so is only credited with them. Needs the `benchmark` extra.
"""

import argparse
import contextlib
import functools
import os
import resource
import statistics
import tempfile
import time

import casadi as ca
import jax
import numpy as np

import nlpkit as nk
from tests.benchmarks.power import power
from tests.benchmarks.symbolic import expression
from tests.problems import structured

CORES = len(os.sched_getaffinity(0))
_WARM_UP = 4.0  # seconds
SIZES = {
    "quadrotor": 30,
    "cartpole": 100,
    "network": 300,
    "chain": 400,
    "rocket": 400,
    "steering": 400,
    "bearing": 50,
}
NETWORKS = ["case118_ieee", "case300_ieee", "case1354_pegase"]


def ours(method, case, firsts):
    problem = case.problem()

    def run():
        if len(firsts) > 1:
            result = nk.solve_batch(problem, case.x0, firsts, in_axes=(None, 0), method=method)
        else:
            result = nk.solve(problem, case.x0, firsts[0] if firsts.size else None, method=method)
        return np.atleast_2d(result.x), np.mean(np.asarray(result.iterations))

    return run


def peer(plugin, to_c, case, firsts):
    n, m = len(case.x0), len(case.lo)
    columns, rows, batch = np.arange(n), np.arange(m), len(firsts)
    options = {
        "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0},
        "no_nlp_grad": True,
    }
    if plugin == "fatrop":
        columns, rows = (np.argsort(keys, kind="stable") for keys in case.stages)
        options = {"fatrop": {"print_level": 0, "tol": 1e-8}, "structure_detection": "auto"}
        options["equality"] = (case.hi[rows] == 0).tolist()
    options |= {"print_time": False, "error_on_fail": False, "calc_lam_p": False}
    if to_c:
        options |= {
            "jit": True,
            "compiler": "shell",
            "jit_options": {"flags": ["-O1", "-march=native"]},
        }
    x, p, back = ca.SX.sym("x", n), ca.SX.sym("p", firsts.shape[1]), np.argsort(columns)
    f, r = expression(case.function, x[back.tolist()], *[p] * bool(firsts.size))
    solver = ca.nlpsol(
        "peer", plugin, {"x": x, "p": p, "f": f, "g": r[rows.tolist()] if m else r}, options
    )
    many = solver.map(batch, "thread", CORES if plugin == "fatrop" else 1) if batch > 1 else solver
    given = {"x0": case.x0[columns], "lbx": case.lower[columns], "ubx": case.upper[columns]}
    given |= {"lbg": case.lo[rows], "ubg": case.hi[rows], "p": firsts.T}
    given = {name: ca.DM(value) for name, value in given.items() if value.size}

    def run():
        xs = np.array(many(**given)["x"]).T[:, back]
        return xs, solver.stats()["iter_count"] if batch == 1 else np.nan

    return run


SOLVERS = {
    "nlpkit": functools.partial(ours, None),
    "sqp": functools.partial(ours, nk.SQP()),
    "interior-point": functools.partial(ours, nk.InteriorPoint()),
    **{
        plugin + suffix: functools.partial(peer, plugin, bool(suffix))
        for plugin in ("ipopt", "fatrop")
        for suffix in ("", "-c")
    },
}


def timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def measure(solver, case, firsts):
    """The milliseconds for each solve, and a line about the rest."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        run, building = timed(lambda: SOLVERS[solver](case, firsts))
        (xs, iterations), first = timed(run)
        # nlpkit interprets a small problem at first. No benchmark should time its compilation.
        began = time.perf_counter()
        while (
            "ipopt" not in solver
            and "fatrop" not in solver
            and time.perf_counter() - began < _WARM_UP
        ):
            run()
        times = []
        while len(times) < 9 and sum(times) < 3:
            times.append(timed(run)[1])
        del run
    f, r = jax.jit(jax.vmap(case.function))(xs, *[firsts] * bool(firsts.size))
    violation = np.c_[case.lo - r, r - case.hi, case.lower - xs, xs - case.upper].max()
    credit = CORES if len(firsts) > 1 and solver.startswith("ipopt") else 1
    return 1e3 * statistics.median(times) / len(firsts) / credit, (
        f"{iterations:5.1f} iterations, first answer {building + first:5.1f} s, objective "
        f"{f.mean():.8g}, violation {max(violation, 0):.0e}, peak "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


def load(text):
    name, *numbers = text.split(":")
    size, batch = map(int, (*numbers, *(SIZES.get(name, 0), 1)[len(numbers) :]))
    case = getattr(structured, name)(size) if name in SIZES else power(name)
    first = np.zeros(0) if case.first is None else case.first
    return case, first + np.random.default_rng(0).uniform(-0.1, 0.1, (batch, len(first)))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("problems", nargs="*", default=[*SIZES, *NETWORKS])
    parser.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, default=["nlpkit", "ipopt", "fatrop"]
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for text in arguments.problems:
        (case, firsts), times = load(text), []
        print(f"{text}, {len(case.x0):,} variables")
        for solver in arguments.solvers:
            if case.stages or not solver.startswith("fatrop"):
                milliseconds, rest = measure(solver, case, firsts)
                times.append(milliseconds)
                print(
                    f"  {solver:15}{times[-1]:9.1f} ms, {times[-1] / times[0]:5.2f} times, {rest}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
