"""The limited-memory matrix against the dense BFGS formula."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from nlpkit._methods.augmented_lagrangian.memory import PAIRS, Memory

N = 12
after, among, solve = map(jax.jit, (Memory.after, Memory.among, Memory.solve))


@settings(max_examples=40)
@given(st.integers(0, 2**16), st.integers(0, 2 * PAIRS + 3), st.floats(0, 1))
def test_it_is_the_bfgs_matrix_of_the_free_variables(seed, count, restlessness):
    rng = np.random.default_rng(seed)
    memory, pairs, free = Memory.empty(np.zeros(N)), [], np.ones(N, bool)
    for _ in range(count):
        s = rng.normal(size=N)
        pairs.append((s, s * rng.uniform(1, 3, N) * rng.choice([1, 1, 1, -1])))
        free = rng.random(N) < 0.7 if rng.random() < restlessness else free
        memory = among(after(memory, *pairs[-1]), free)

    inverse = np.diag(free * np.array(memory.diagonal))
    for s, y in free * np.reshape(pairs[-PAIRS:], (-1, 2, N)):
        if s @ y > 0:
            turn = np.eye(N) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    gradient = rng.normal(size=N)
    np.testing.assert_allclose(solve(memory, gradient), inverse @ gradient, atol=1e-10)
