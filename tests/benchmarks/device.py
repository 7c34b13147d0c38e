"""Check nlpkit on JAX's default device, such as a GPU, and time it beside the CPU.

    python -m tests.benchmarks.device [WORKLOAD ...] [--members N]

Needs the `test` extra, and takes some minutes. Each rate is measured in a process of its own.
"""

import argparse
import multiprocessing
import subprocess
import sys
from pathlib import Path

import jax

import nlpkit as nk
from tests.benchmarks import throughput
from tests.problems.workloads import WORKLOADS

CHECKS = Path(__file__).parents[1] / "drivers" / "test_wide.py"


def row(name, members, x64, platform):
    jax.config.update("jax_enable_x64", x64)
    if platform:
        jax.config.update("jax_platforms", platform)
    w = WORKLOADS[name](members)
    problem = w.problem()
    run = lambda: jax.block_until_ready(nk.solve_batch(problem, w.x0, w.params))
    results, first = throughput.timed(run)
    seconds, share = throughput.timed(run)[1], float(results.success.mean())
    verified = f"{throughput.share_solved(w, jax.device_get(results.x)):.1%}" if x64 else ""
    return (
        f"{name:11}{jax.devices()[0].device_kind[:22]:24}{64 if x64 else 32:5}"
        f"{share * members / seconds:12,.0f}{share:11.1%}{verified:>10}{first:9.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--members", type=int, default=2**14)
    arguments = parser.parse_args()
    checks = subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "", CHECKS])
    print(
        f"\nThe checks {'FAILED' if checks.returncode else 'passed'}, with JAX {jax.__version__}."
    )
    print(f"{'Workload':11}{'Device':24} Bits    Solves/s  Successes  Verified First call")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        beside = [(True, "cpu")] if pool.apply(jax.default_backend) != "cpu" else []
        for name in arguments.workloads:
            for x64, platform in (*beside, (True, None), (False, None)):
                print(pool.apply(row, (name, arguments.members, x64, platform)), flush=True)
    sys.exit(checks.returncode)
