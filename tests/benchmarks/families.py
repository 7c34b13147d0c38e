"""Solve 100 random members of each family in `tests/problems/families.py`.

python -m tests.benchmarks.families [SEED]
"""

import collections
import sys

import jax

import nlpkit as nk
from tests.problems.families import FAMILIES, disguised, outcomes

if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    jax.config.update("jax_enable_x64", True)
    total = collections.Counter()
    for name, family in FAMILIES.items():
        sample = disguised(family, 100, 9, seed)
        total += (found := collections.Counter(outcomes(family, sample, nk.solve_batch(*sample))))
        print(f"{name:20}", dict(found), flush=True)
    print(f"{'All':20}", dict(total))
